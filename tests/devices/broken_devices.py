"""Sound devices, and ones with one fault each under the check that must fail."""

import contextlib
import time
from pathlib import Path

import msgpack

import terminal as example
from satlock_core.station.station import KeyFolders, Station
from satlock_core.times import now_ms
from satlock_core.wire import messages as m

SLOT_S = 1.0
FAILING = {}


def fails(check):
    def note(kind):
        FAILING[kind] = check
        return kind

    return note


class Terminal(example.Terminal):
    """The example, which starts with a real block whose report has had no receipt."""

    kind = "terminal"
    deliveries, bits_per_s, every_s = True, 4000, SLOT_S / 3

    def __init__(self, link, folder):
        report = {"order": "ab", "time_ms": 5, "relay": "stored", "target": "Graz", "qber": 0.01}
        block = {"report": report | {"detections": 99, "secret_bits": 8}, "receipted": False}
        example.Store(blocks={"ab": block | {"bits": "01100101"}}).save(folder / "qube.state")
        self.folders = {"blocks": folder}
        hardware = example.Hardware(self.bits_per_s, folder)
        super().__init__(
            "QUBE", link, hardware, folder / "qube.state", self.every_s, self.deliveries
        )

    def restart(self):
        self.__post_init__()

    def close(self):
        pass

    def log(self, event, **facts):
        pass


class Pairing(Terminal):
    deliveries = False


class SumsEveryPair(Pairing):
    def say(self, kind, **fields):
        if kind == "paired":
            fields["bits"] = sum(sum(one.values()) for one in self.store.paired.values())
        super().say(kind, **fields)


class Dark(Terminal):
    bits_per_s = 0


class SlotsOnly(Pairing):
    def send_heartbeat(self):
        self.link.send(example.encode("heartbeat", satellites=[self.name]))


class Slow(Terminal):
    """It is heard once a slot, and acts on each message after most of a slot."""

    every_s = SLOT_S
    waiting = ()

    def obey(self, message):
        self.waiting = [*self.waiting, (time.monotonic() + 0.9 * SLOT_S, message)]

    def step(self):
        super().step()
        while self.waiting and self.waiting[0][0] < time.monotonic():
            super().obey(self.waiting.pop(0)[1])


class SlowToDistil(Terminal):
    """It reports each link 20 s after its end."""

    def say(self, kind, **fields):
        if kind != "report" or now_ms() > self.due_ms.setdefault(
            fields["order"], now_ms() + 20_000
        ):
            super().say(kind, **fields)

    def __post_init__(self):
        super().__post_init__()
        self.due_ms = dict.fromkeys(self.store.blocks, 0)


class Crowded(Terminal):
    """Its key lies in so many runs that an inventory takes two parts."""

    def __init__(self, link, folder):
        super().__init__(link, folder)
        self.store.blocks["ab"]["bits"] = "1-" * 800
        self.save()


class ForgetsItsTimeline(Terminal):
    """A restart costs it its timeline, so it ends the contact in progress and reports that."""

    def restart(self):
        super().restart()
        self.store.revision, self.store.timeline = 0, []


class Brilliant(Terminal):
    """Each of its blocks is longer than a delivery may be."""

    bits_per_s = 300_000


class NamesNoOrder(Terminal):
    def say(self, kind, **fields):
        super().say(kind, **{name: one for name, one in fields.items() if name != "order"})


@fails("heartbeat")
class RarelyBeats(Terminal):
    beats = 0

    def send_heartbeat(self):
        self.beats += 1
        if self.beats % 9 == 2:
            super().send_heartbeat()


@fails("heartbeat")
class DiesAtItsFirstDelivery(Terminal):
    def deliver(self, order):
        self.link.send = lambda frame: None


@fails("messages")
class SendsOneForTrue(Terminal):
    def discard(self, order):
        super().discard(order)
        self.link.send(example.encode("heartbeat", satellites=[self.name], timelines=1))


@fails("garbled")
class IgnoresChecksums(Terminal):
    def step(self):
        self.link.to_device = [mended(frame) for frame in self.link.to_device]
        super().step()


def mended(frame):
    with contextlib.suppress(ValueError):
        fields = msgpack.unpackb(frame[:-4])
        return example.encode(fields.pop("type"), **fields)
    return frame


@fails("unknown-fields")
class NeedsTheVersionFirst(Terminal):
    def obey(self, message):
        if next(iter(message)) == "version":
            super().obey(message)


@fails("clock")
class RunsFast(Terminal):
    def fly(self, now_ms):
        super().fly(now_ms + round(800 * SLOT_S))


@fails("commands")
class ReportsAsTheSecondSatellite(Terminal):
    def take_command(self, command):
        super().take_command(command | {"satellites": [self.name]})


@fails("stale-command")
class ObeysAnOldCommand(Terminal):
    def take_command(self, command):
        if command["time_ms"] + command["duration_ms"] < now_ms() - 500 * SLOT_S:
            command = command | {"duration_ms": now_ms() + 400 - command["time_ms"]}
        super().take_command(command)


@fails("contacts")
class FliesNoContact(Terminal):
    def take_timeline(self, timeline):
        pass


@fails("revised-end")
class KeepsTheFirstEnd(Terminal):
    def take_timeline(self, timeline):
        ends = {task["order"]: task["end_ms"] for task in self.store.timeline}
        contacts = [c | {"end_ms": ends.get(c["order"], c["end_ms"])} for c in timeline["contacts"]]
        super().take_timeline(timeline | {"contacts": contacts})


@fails("revised-end")
class NeverShortens(Terminal):
    def take_timeline(self, timeline):
        ends = {task["order"]: task["end_ms"] for task in self.store.timeline}
        for contact in timeline["contacts"]:
            contact["end_ms"] = max(contact["end_ms"], ends.get(contact["order"], 0))
        super().take_timeline(timeline)


@fails("unheard")
class StopsWhenUnheard(Terminal):
    heard_s = 0

    def obey(self, message):
        self.heard_s = time.monotonic()
        super().obey(message)

    def fly(self, now_ms):
        if time.monotonic() > self.heard_s + 1.5 * SLOT_S:
            self.store.timeline = []
        super().fly(now_ms)


@fails("setup-only")
class CountsLightInItsSetup(Terminal):
    def begin(self, task, now_ms):
        super().begin(task, now_ms)
        self.hardware.locked_ms = now_ms


@fails("same-start")
class BeginsTheSameStartTwice(Terminal):
    def take_timeline(self, timeline):
        known = {task["order"] for task in self.store.timeline}
        if any(one["order"] not in known for one in timeline["contacts"]):
            self.store.begun_ms = []
        super().take_timeline(timeline)


@fails("stale-timeline")
class IgnoresRevisions(Terminal):
    def take_timeline(self, timeline):
        super().take_timeline(timeline | {"revision": 0})


@fails("withdrawal")
class FinishesAWithdrawnContact(Terminal):
    def fly(self, now_ms):
        task, orders = self.store.flying, [one["order"] for one in self.store.timeline]
        if not task or task["order"] in orders or task["end_ms"] <= now_ms:
            super().fly(now_ms)


@fails("withdrawal")
class KeepsContactsToCome(Terminal):
    def fly(self, now_ms):
        super().fly(now_ms - round(300 * SLOT_S))  # so a timeline at a contact's start stops it

    def take_timeline(self, timeline):
        coming = {one["order"]: one for one in self.store.timeline if one["start_ms"] > now_ms()}
        super().take_timeline(timeline)
        listed = {one["order"]: one for one in self.store.timeline}
        self.store.timeline = list((coming | listed).values())


@fails("report")
class MakesMoreKeyThanItDetects(Terminal):
    def say(self, kind, **fields):
        if kind == "report":
            fields["detections"] = fields["secret_bits"] // 10
        super().say(kind, **fields)


@fails("report")
class AlwaysSaysStored(Terminal):
    def say(self, kind, **fields):
        super().say(kind, **fields | ({"relay": "stored"} if kind == "report" else {}))


@fails("report")
class ReportsWhenItBegan(Terminal):
    def end(self, task, now_ms):
        super().end(task | {"start_ms": task["start_ms"] + 1}, now_ms)


@fails("report-repeat")
class ReportsOnce(Terminal):
    said = ()

    def say(self, kind, **fields):
        if kind != "report" or fields not in self.said:
            self.said = [*self.said, fields]
            super().say(kind, **fields)


@fails("receipt")
class IgnoresReceipts(Terminal):
    def take_receipt(self, receipt):
        pass


@fails("receipt")
class TakesOneReceiptForAll(Terminal):
    def take_receipt(self, receipt):
        for block in list(self.store.blocks.values()):
            super().take_receipt(block["report"])


@fails("pair")
class NeverPairs(Pairing):
    def pair(self, order):
        self.say("paired", bits=0)


@fails("pair-repeat")
class TakesTotalsForIncrements(Pairing):
    asked_bits = 0

    def pair(self, order):
        self.asked_bits += order["totals"][0]["bits"]
        super().pair({"totals": [order["totals"][0] | {"bits": self.asked_bits}]})


@fails("pair-short")
class PairsWhatItLacks(Pairing):
    def pair(self, order):
        self.say("paired", bits=order["totals"][0]["bits"])


@fails("inventory")
class DropsTheToken(Terminal):
    def send_inventory(self, token):
        super().send_inventory(0)


@fails("start-inventory")
class StartsWithoutAWord(Terminal):
    def send_inventory(self, token):
        if token:
            super().send_inventory(token)


@fails("blocks")
class ReportsMoreThanItKeeps(Terminal):
    def say(self, kind, **fields):
        if fields.get("secret_bits"):
            fields["secret_bits"] += 8
        super().say(kind, **fields)


class ChangesParities(Terminal):
    def say(self, kind, **fields):
        if fields.get("parity"):
            fields["parity"] = self.changed(fields["parity"])
        super().say(kind, **fields)


@fails("deliver")
class SendsTooShortAParity(ChangesParities):
    def changed(self, parity):
        return parity[:-1]


@fails("parity")
class FlipsAParityBit(ChangesParities):
    def changed(self, parity):
        return bytes([parity[0] ^ 128]) + parity[1:]


@fails("parity")
class HasASmallBuffer(ChangesParities):
    def changed(self, parity):
        return parity[:256].ljust(len(parity), b"\0")


@fails("erasure")
class KeepsUsedBits(Terminal):
    def make_delivery(self, number, demand, sides):
        before = {order: dict(block) for order, block in self.store.blocks.items()}
        super().make_delivery(number, demand, sides)
        self.store.blocks = before
        self.save()


@fails("totals")
class LetsItsLastNumberFall(Terminal):
    def make_delivery(self, number, demand, sides):
        super().make_delivery(number, demand, sides)
        if number in self.store.deliveries:
            self.store.last_number = number
            self.save()


@fails("deliver-repeat")
class RefusesARepeat(Terminal):
    def deliver(self, order):
        if order["number"] in self.store.deliveries:
            order = order | {"parity": b"", "failed": "it is made"}
            self.say("parity", **{k: order[k] for k in ("number", "sides", "parity", "failed")})
        else:
            super().deliver(order)


@fails("deliver-conflict")
class LooksOnlyAtTheNumber(Terminal):
    def deliver(self, order):
        made = self.store.deliveries.get(order["number"], order)
        super().deliver(order | {"sides": made["sides"]})


@fails("deliver-lacking")
class ErasesWhatItCannotDeliver(Terminal):
    def make_delivery(self, number, demand, sides):
        super().make_delivery(number, demand, sides)
        if self.store.read(sides[0]["slices"]):
            self.store.erase(sides[0]["slices"])
            self.save()


@fails("discard")
class KeepsEveryParity(Terminal):
    def discard(self, order):
        super().discard(order | {"numbers": []})


@fails("other-key")
class DiscardsOlderKeyToo(Terminal):
    def discard(self, order):
        self.store.blocks["ab"]["bits"] = ""
        super().discard(order)


@fails("restart")
class SavesNoDelivery(Terminal):
    def __post_init__(self):
        super().__post_init__()
        self.store.deliveries = {}


@fails("restart")
class ForgetsTheContactInProgress(Terminal):
    def restart(self):
        super().restart()
        self.store.flying = None


class Site:
    """The shipped station's logic in a plain loop. It starts with one real block."""

    kind = "station"

    def __init__(self, link, folder):
        self.link, self.folder = link, folder
        self.keys = KeyFolders(folder / "blocks", folder / "deliveries")
        self.folders = self.keys._asdict()
        example.write_durably(self.keys.blocks / "ab.key", bytes(16))
        self.station, self.next_heartbeat_s = None, 0
        self.restart()

    def step(self):
        said = self.take_blocks()
        if time.monotonic() > self.next_heartbeat_s:
            self.next_heartbeat_s = time.monotonic() + SLOT_S / 3
            names = {"stations": ("Graz",), "delivery_stations": ("Graz",)}
            said.append(m.Heartbeat(satellites=(), timelines=True, **names))
        for frame in self.link.receive():
            with contextlib.suppress(m.Refused):
                said += self.receive(self.decode(frame))
        for message in said:
            self.link.send(m.encode(message))

    def restart(self):
        if self.station:
            self.station.close()
        self.station = Station("Graz", self.folder, self.keys)

    def close(self):
        self.station.close()

    def take_blocks(self):
        return self.station.take_blocks()

    def decode(self, frame):
        return m.decode(frame)

    def receive(self, message):
        act = {"claim": self.claim, "consignment": self.consign}.get(message.type, self.pass_on)
        return act(message)

    def pass_on(self, message, **changes):
        return self.station.receive(message.model_copy(update=changes), now_ms())

    claim = consign = pass_on


def changed(answers, **changes):
    return [one.model_copy(update=changes) for one in answers]


@fails("heartbeat")
class DiesAtItsFirstRelease(Site):
    def consign(self, order):
        if order.keep_bits == 99:
            self.link.send = lambda frame: None
        return self.pass_on(order)


@fails("messages")
class SendsAnOrderBack(Site):
    def claim(self, claim):
        return [*self.pass_on(claim), claim]


@fails("unknown-fields")
class NeedsItsFieldsInOrder(Site):
    def decode(self, frame):
        return m.decode(frame if frame[2:9] == b"version" else b"")


@fails("inventory")
class AnswersNoRequest(Site):
    def receive(self, message):
        return [] if message.type == "inventory-request" else super().receive(message)


@fails("garbled")
class TakesAnyChecksum(Site):
    def decode(self, frame):
        return m.decode(mended(frame))


@fails("claim")
class GrantsNothing(Site):
    def claim(self, claim):
        return self.pass_on(claim, wanted=())


@fails("claim-taken")
class GrantsEverything(Site):
    def claim(self, claim):
        return changed(self.pass_on(claim), granted=claim.wanted, taken=())


@fails("claim-stale")
class ObeysAnOldClaim(Site):
    def claim(self, claim):
        return changed(self.pass_on(claim, number=0), number=claim.number)


@fails("claim-release")
class NeverFreesTime(Site):
    def claim(self, claim):
        return self.pass_on(claim) if claim.wanted else self.pass_on(claim, until_ms=0)


@fails("reserved")
class ReservesForNobody(Site):
    def claim(self, claim):
        return self.pass_on(claim, reserved=changed(claim.reserved, satellite="nobody"))


@fails("new-block")
class TellsOfNoBlock(Site):
    def take_blocks(self):
        super().take_blocks()
        return []


@fails("awaited")
class AwaitsNothing(Site):
    def consign(self, order):
        return changed(self.pass_on(order), awaited=())


@fails("question")
class CountsOnlyTheFirstSlice(Site):
    def consign(self, order):
        return self.pass_on(order, slices=order.slices[: 1 if order.keep_bits is None else None])


@fails("release")
class AnswersInWholeBytes(Site):
    def consign(self, order):
        [answer] = self.pass_on(order)
        return changed([answer], bits=answer.bits & ~7 if answer.done else answer.bits)


@fails("released-key")
class IgnoresTheParity(Site):
    def consign(self, order):
        return self.pass_on(order, first=True)


@fails("erasure")
class ErasesNothing(Site):
    def restart(self):
        super().restart()
        consignments = self.station._consignments
        use, discard = consignments._use, consignments.discard

        def discard_truly(slices):
            consignments._use = use
            discard(slices)
            consignments._use = lambda slices: None

        consignments._use, consignments.discard = lambda slices: None, discard_truly


@fails("release-repeat")
class ReleasesAgain(Site):
    files = ()

    def consign(self, order):
        answers = self.pass_on(order)
        path = Path(self.keys.deliveries, order.demand, f"{order.satellite}-{order.number}.key")
        if order.keep_bits and answers[0].bits and path in self.files:
            path.write_bytes(b"again")
        self.files = [*self.files, path]
        return answers


@fails("release-conflict")
class KnowsOnlyNumbers(Site):
    def restart(self):
        super().restart()
        self.orders = {}

    def consign(self, order):
        return self.pass_on(order, slices=self.orders.setdefault(order.number, order).slices)


@fails("release-lacking")
class KeepsWhatIsVoided(Site):
    def consign(self, order):
        if order.keep_bits == 0:
            return changed(self.pass_on(order, keep_bits=None), bits=0, done=True)
        return self.pass_on(order)


@fails("discard")
class DiscardsNothing(Site):
    def receive(self, message):
        return [] if message.type == "discard" else super().receive(message)


@fails("other-key")
class DiscardsEveryBlock(Site):
    def receive(self, message):
        if message.type == "discard":
            self.pass_on(message, slices=[m.Slice(order="ab", offset_bits=0, bits=128)])
        return super().receive(message)


@fails("restart")
class ForgetsItsGrants(Site):
    def restart(self):
        if self.station:
            with self.station.records.writing():
                self.station.records.keep("grants", None)
        super().restart()
