"""Ways to break a real terminal or station, each with the check that fails and words of its reason."""

import copy

import terminal
from satlock_core.wire import messages as m
from terminal import Terminal, now_ms


def having(**methods):
    return type("Broken", (Terminal,), methods)


def saying(kind, change):
    """Return a terminal that sends the list of messages that `change` makes of each such one."""

    def say(self, own_kind, **fields):
        for changed in change(fields) if own_kind == kind else [fields]:
            Terminal.say(self, own_kind, **changed)

    return having(say=say)


def setting(kind, **changes):
    return saying(kind, lambda fields: [fields | {k: f(fields) for k, f in changes.items()}])


def nothing(*_, **__):
    return []


def until_it_has_begun(self):
    if not self.store.begun_ms:
        Terminal.send_heartbeat(self)


def until_it_has_key(self):
    if not self.store.blocks:
        Terminal.step(self)


def each_once(self):
    for block in self.store.blocks.values():
        if not block["receipted"]:
            block["receipted"] = True
            self.say("report", **block["report"])


def with_a_garbled_frame(self):
    Terminal.send_heartbeat(self)
    self.link.send(terminal.encode("ping", token=1)[:-1])


def with_an_operators_word(self):
    Terminal.send_heartbeat(self)
    self.link.send(terminal.encode("outage", name="Graz"))


def without_erasing(self, *order):
    blocks = copy.deepcopy(self.store.blocks)
    Terminal.make_delivery(self, *order)
    self.store.blocks = blocks


def shifted(fields):
    return [
        side | {"slices": [one | {"offset_bits": one["offset_bits"] + 1} for one in side["slices"]]}
        for side in fields["sides"]
    ]


def also(**changes):
    return lambda fields: [fields, fields | {k: f(fields) for k, f in changes.items()}]


# fmt: off
TERMINALS = {
    "stops its heartbeat": ("heartbeats", "none came", having(send_heartbeat=until_it_has_begun)),
    "dies": ("heartbeats", "none came", having(step=until_it_has_key)),
    "garbles frames": ("messages", "garbled", having(send_heartbeat=with_a_garbled_frame)),
    "plays the operator": ("messages", "outage", having(send_heartbeat=with_an_operators_word)),
    "never reports": ("reports", "sent no report", saying("report", nothing)),
    "reports on no order": (
        "reports", "answers no order", saying("report", also(time_ms=lambda f: f["time_ms"] + 1))),
    "reports in seconds": (
        "reports", "answers no order", setting("report", time_ms=lambda f: f["time_ms"] // 1000)),
    "reports twice, differently": (
        "reports", "different reports", saying("report", also(secret_bits=lambda _: 8))),
    "has a fast clock": (
        "reports", "before the end", having(fly=lambda self, _: Terminal.fly(self, now_ms() + 2000))),
    "claims too much": (
        "figures", "link gives under",
        setting("report", secret_bits=lambda _: 10**9, detections=lambda _: 10**10)),
    "claims more than it saw": ("figures", "detections", setting("report", detections=lambda _: 5)),
    "never repeats": ("repeats", "no repeat", having(send_reports=each_once)),
    "ignores deliveries": ("parities", "did not answer", having(deliver=nothing)),
    "fails every delivery": ("parities", "it made that key", having(make_delivery=nothing)),
    "pairs other slices": ("parities", "not of the sides", setting("parity", sides=shifted)),
    "cuts its parity": ("parities", "bytes", setting("parity", parity=lambda f: f["parity"][1:])),
    "gives a wrong parity": (
        "parities", "not the XOR", setting("parity", parity=lambda f: bytes(len(f["parity"])))),
    "erases nothing": ("inventory", "which are used", having(make_delivery=without_erasing)),
    "hides its key": ("inventory", "it lacks", setting("inventory", held=nothing)),
    "keeps no totals": ("inventory", "its total", setting("inventory", totals=nothing)),
    "states no inventory": ("inventory", "did not answer", having(send_inventory=nothing)),
}
# fmt: on


def changing(kind, **changes):
    def change(message):
        if not isinstance(message, kind):
            return [message]
        return [message.model_copy(update={name: f(message) for name, f in changes.items()})]

    return change


def without(kind):
    return lambda message: [] if isinstance(message, kind) else [message]


def halved(blocks):
    return tuple(one.model_copy(update={"bits": one.bits // 2}) for one in blocks.blocks)


STATIONS = {
    "ignores consignments": ("consignments", "gave no answer", without(m.Consigned)),
    "denies its key": ("consignments", "it was given", changing(m.Consigned, bits=lambda _: 0)),
    "releases unasked": ("consignments", "not ordered", changing(m.Consigned, done=lambda _: True)),
    "never releases": ("consignments", "carry out", changing(m.Consigned, done=lambda _: False)),
    "lists no blocks": ("blocks", "did not answer", without(m.Blocks)),
    "halves its blocks": ("blocks", "bits, not", changing(m.Blocks, blocks=halved)),
}
