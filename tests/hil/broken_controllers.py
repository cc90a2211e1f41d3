"""Ways to break a controller. Each names the check that must catch it, and words of the reason."""

from typing import NamedTuple

import numpy as np

from satlock_controller.service import plan_accounts, reports, sequencer
from satlock_controller.service.alarms import Alarms
from satlock_controller.service.health import Health
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.service.plan_queue import PlanQueue
from satlock_controller.service.reports import ReportIntake
from satlock_controller.service.service import Service
from satlock_controller.storage import pools, totals
from satlock_core.wire.messages import Command, Outage, Pair, Receipt, Status
from satlock_hil.faults.fault import Fault


class Break(NamedTuple):
    check: str
    words: str
    owner: object
    name: str
    broken: object
    """The function that replaces the owner's attribute. It is given the sound one first."""
    fault: str | None = None
    stored: bool = False

    @property
    def faults(self):
        return [Fault(kind=self.fault, slot=6, slots=8)] if self.fault else []


def choosing(change):
    def step(sound, state, seen):
        decision = sound(state, seen)
        return decision._replace(chosen=change(decision.chosen, state, seen))

    return sequencer, "step", step


def sending(kind, change):
    """Return a break that sends what `change` makes of each such message, unless that is None."""

    def receive(sound, *arguments):
        changed = [(to, change(m) if isinstance(m, kind) else m) for to, m in sound(*arguments)]
        return [(to, message) for to, message in changed if message]

    return Service, "receive", receive


def setting(kind, **fields):
    def change(message):
        return message.model_copy(update={name: value(message) for name, value in fields.items()})

    return sending(kind, change)


def without_alarm(name):
    return setting(Status, alarms=lambda s: {k: v for k, v in s.alarms.items() if k != name})


def nothing(*_, **__):
    return None


def every_option(_, state, seen):
    return np.array(state.plan.mission.options.in_slot(seen.slot), int)


def never_clears(sound, self, name, about):
    if about:
        sound(self, name, about)


def all_available(sound, *arguments):
    return np.ones_like(sound(*arguments))


def never_forgives(sound, self, *arguments):
    self.ever_out = ~sound(self, *arguments) | getattr(self, "ever_out", False)
    return ~self.ever_out


def for_ever(sound, self, outages):
    names = dict.fromkeys(one.name for one in (*self.outages, *outages))
    sound(self, tuple(Outage(name=name) for name in names))


def counting(bits):
    def row(sound, self, report, *rest):
        return sound(self, report, *rest)._replace(bits=bits(report))

    return ReportIntake, "_row", row


def doubled(pair):
    return tuple(total.model_copy(update={"bits": 2 * total.bits}) for total in pair.totals)


def overdrawing(sound, self, plan, time_ms, rows):
    self._db.read("PRAGMA ignore_check_constraints = ON")
    sound(self, plan, time_ms, [row._replace(bits=row.bits + 10**8) for row in rows])


# fmt: off
BREAKS = {
    "never commands": Break("choices", "chose nothing", *sending(Command, nothing)),
    "stops after three slots": Break(
        "choices", "chose nothing", *choosing(lambda c, _, seen: c if seen.slot < 3 else c[:0])),
    "idles in one late slot": Break(
        "choices", "slot 24", *choosing(lambda c, _, seen: c[:0] if seen.slot == 24 else c)),
    "drops one option": Break("choices", "sound controller", *choosing(lambda c, *_: c[1:])),
    "commands everything": Break("rules", "options in slot", *choosing(every_option)),
    "ignores cloud": Break(
        "choices", "clouded", Health, "sky", lambda sound, *a: sound(*a) * 0 + 1, "cloud"),
    "works a silent terminal": Break(
        "choices", "was silent", Health, "links", all_available, "silent-terminal"),
    "rests no link": Break("choices", "resting", Health, "links", all_available, "eavesdropper"),
    "never recovers": Break(
        "recovery", "chose nothing", Health, "links", never_forgives, "silent-terminal"),
    "1 ms commands": Break("commands", "duration_ms 1,", *setting(Command, duration_ms=lambda _: 1)),
    "commands off the boundary": Break(
        "commands", "time_ms", *setting(Command, time_ms=lambda c: c.time_ms + 1)),
    "wrong relay": Break("commands", "relay stored", *setting(Command, relay=lambda _: "stored")),
    "one id for all orders": Break("commands", "identity", *setting(Command, order=lambda _: "1")),
    "forgets a relay's second satellite": Break(
        "commands", "did not get",
        *sending(Command, lambda c: c if c.satellite == c.satellites[0] else None)),
    "gives no receipts": Break("receipts", "no receipt", *sending(Receipt, nothing)),
    "holds true reports": Break("receipts", "was true", *setting(Receipt, held=lambda _: "why")),
    "believes anything": Break(
        "receipts", "was false", reports, "mismatch", nothing, "false-report"),
    "counts twice": Break("ledger", "acknowledged", *counting(lambda r: 2 * r.secret_bits)),
    "keeps nothing": Break("ledger", "has 0 bits", totals.Totals, "count", nothing),
    "keeps tapped key": Break(
        "ledger", "secret ones", *counting(lambda r: r.secret_bits), "eavesdropper"),
    "ignores the capacity": Break(
        "pools", "its terminal has", pools, "room_for", lambda _, bits, *a: bits, stored=True),
    "pairs only at the close": Break(
        "pairings", "was due", PlanAccounts, "pair_due", nothing, stored=True),
    "never closes": Break(
        "pairings", "could still pair", plan_accounts, "closing_pairings", lambda *_: [],
        stored=True),
    "pairs beyond a pool": Break(
        "pairings", "more than it holds", totals.Totals, "add_pairings", overdrawing, stored=True),
    "sends other totals than it keeps": Break(
        "pairings", "against the terminal", *setting(Pair, totals=doubled), stored=True),
    "confirms for itself": Break(
        "confirmations", "unconfirmed",
        *setting(Status, confirmed_bits=lambda s: s.delivered_bits), stored=True),
    "no stale-sky alarm": Break(
        "alarms", "stale-sky was not raised", *without_alarm("stale-sky"), "silent-sensor"),
    "no no-light alarm": Break(
        "alarms", "no-light was not raised", *without_alarm("no-light"), "failed-acquisition"),
    "no held-report alarm": Break(
        "alarms", "held-report was not raised", *without_alarm("held-report"), "false-report"),
    "no alarm for unconfirmed pairings": Break(
        "alarms", "unconfirmed-pairing was not raised", *without_alarm("unconfirmed-pairing"),
        "silent-terminal", stored=True),
    "no notice of a high QBER": Break(
        "alarms", "no notice high-qber", ReportIntake, "_note_high_qber", nothing, "eavesdropper"),
    "never clears an alarm": Break(
        "alarms", "has no cause", Alarms, "set", never_clears, "silent-sensor"),
    "ignores an outage": Break(
        "operator", "out of service", Health, "_out_of_service", lambda *_: set(), "outage"),
    "hides an outage": Break(
        "operator", "does not show", *setting(Status, outages=lambda _: ()), "outage"),
    "never ends an outage": Break("choices", "sound controller", Health, "note_outages", for_ever, "outage"),
    "ignores a cancel": Break(
        "operator", "plan was cancelled", PlanQueue, "cancel", lambda *_: "done", "cancel"),
    "hides a clock step": Break("clock", "not holding", *without_alarm("clock"), "clock-step"),
    "counts no reports": Break(
        "counters", "reports rose by 0",
        *setting(Status, counters=lambda s: s.counters | {"reports": 0})),
    "oversleeps": Break(
        "deadlines", "were missed", Service, "advance", lambda sound, self, ms: sound(self, ms + 9000)),
}
# fmt: on
