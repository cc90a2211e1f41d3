"""A controller with one satellite and three stations, whose devices count bits and hold none."""

from collections import Counter
from dataclasses import replace

from satlock_controller.storage.orders import order_id
from satlock_core.mission.accounts import Pairing
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request
from support import mission_of, plan_of
from talking import at, report, say

SLOTS = 40


def plan_with(*pairings, bits=1000, **rules):
    """S0 serves A, B and C in turn for six slots. A pairing is a slot, a demand and its bits."""
    rows = [(t, t % 3, (0,), bits) for t in (*range(6), *range(20, 23))]
    plan = plan_of(mission_of(rows, SLOTS, relay="stored", handover_loss=0.0, **rules))
    names = plan.mission.demand_names
    due = tuple(Pairing(slot, 0, names.index(demand), bits) for slot, demand, bits in pairings)
    return replace(plan, pairings=due)


def block(slot):
    return order_id(at(slot), "S0", "ABC"[slot % 3])


def bits_of(slices):
    return {(s.order, s.offset_bits + i) for s in slices for i in range(s.bits)}


class Terminal:
    """It takes deliveries, as the protocol page says."""

    def __init__(self):
        self.reports, self.held, self.kept, self.totals = {}, set(), {}, Counter()
        self.last_number, self.heard = 0, []

    def heartbeat(self):
        return m.Heartbeat(satellites=("S0",), deliveries=True)

    def gain(self, made):
        name = order_id(made.time_ms, "S0", made.target)
        self.reports[name] = made
        self.held |= {(name, i) for i in range(made.secret_bits)}

    def pools(self):
        return Counter(self.reports[name].target for name, _ in self.held)

    def lose(self, station):
        self.held = {bit for bit in self.held if self.reports[bit[0]].target != station}

    def answer(self, message):
        self.heard.append(message)
        match message:
            case m.Deliver():
                return [self._deliver(message)]
            case m.InventoryRequest(device="satellite"):
                return [self.inventory(message.token)]
            case m.Discard(device="satellite"):
                self.held -= bits_of(message.slices)
                self.kept = {n: one for n, one in self.kept.items() if n not in message.numbers}
        return []

    def _deliver(self, order):
        wanted = bits_of(s for side in order.sides for s in side.slices)
        fields = {"satellite": "S0", "number": order.number, "sides": order.sides}
        if order.number not in self.kept and wanted <= self.held:
            self.held -= wanted
            self.kept[order.number] = m.MadeDelivery(**order.model_dump())
            self.totals[order.demand] += len(wanted) // 2
            self.last_number = max(self.last_number, order.number)
        if order.number in self.kept and self.kept[order.number].sides == order.sides:
            return m.Parity(**fields, parity=b"p" * ((len(wanted) // 2 + 7) // 8))
        return m.Parity(**fields, parity=b"", failed="it lacks a bit")

    def inventory(self, token):
        starts = sorted(bit for bit in self.held if (bit[0], bit[1] - 1) not in self.held)
        ends = sorted(bit for bit in self.held if (bit[0], bit[1] + 1) not in self.held)
        held = tuple(
            m.HeldSlice(
                order=name,
                offset_bits=first,
                bits=last + 1 - first,
                station=self.reports[name].target,
                time_ms=self.reports[name].time_ms,
                qber=self.reports[name].qber,
                receipted=True,
            )
            for (name, first), (_, last) in zip(starts, ends, strict=True)
        )
        totals = tuple(
            m.DemandTotal(demand=demand, stations=tuple(demand.split("-")), bits=bits)
            for demand, bits in self.totals.items()
        )
        return m.Inventory(
            satellite="S0",
            token=token,
            held=held,
            deliveries=tuple(self.kept.values()),
            totals=totals,
            last_number=self.last_number,
        )


class ReleasedTerminal:
    """It takes `pair`, and pairs as much as its pools allow."""

    def __init__(self):
        self.left, self.totals, self.heard = Counter(), Counter(), []

    def heartbeat(self):
        return m.Heartbeat(satellites=("S0",))

    def gain(self, made):
        self.left[made.target] += made.secret_bits

    def pools(self):
        return +self.left

    def lose(self, station):
        del self.left[station]

    def answer(self, message):
        if not isinstance(message, m.Pair):
            return []
        self.heard.append(message)
        for total in message.totals:
            demand, (a, b) = "-".join(total.stations), total.stations
            bits = max(0, min(total.bits - self.totals[demand], self.left[a], self.left[b]))
            self.totals[demand] += bits
            self.left.subtract({a: bits, b: bits})
        return [m.Paired(satellite="S0", bits=self.totals.total())]


class Station:
    def __init__(self, name):
        self.name, self.lengths, self.used, self.released, self.heard = name, {}, set(), {}, []

    def blocks(self):
        lengths = (m.BlockLength(order=name, bits=bits) for name, bits in self.lengths.items())
        return m.Blocks(station=self.name, blocks=tuple(lengths))

    def answer(self, message):
        match message:
            case m.Consignment(station=self.name):
                self.heard.append(message)
                return [self._consign(message)]
            case m.InventoryRequest(name=self.name):
                return [self.blocks()]
            case m.Discard(name=self.name):
                for one in message.slices:
                    del self.lengths[one.order]
        return []

    def _consign(self, consignment):
        number, side = consignment.number, consignment.slices
        bits = [(s.order, s.offset_bits + i) for s in side for i in range(s.bits)]
        has = [i < self.lengths.get(name, 0) and (name, i) not in self.used for name, i in bits]
        leading = [*has, False].index(False)
        if number not in self.released and consignment.keep_bits is not None:
            self.released[number] = consignment.keep_bits * (leading >= consignment.keep_bits)
            self.used |= set(bits)
        return m.Consigned(
            station=self.name,
            satellite="S0",
            number=number,
            bits=self.released.get(number, leading),
            done=number in self.released,
            awaited=tuple(s.order for s in side if s.order not in self.lengths),
        )


class Rig:
    def __init__(self, controller, terminal):
        self.controller, self.terminal, self.slot = controller, terminal, 0
        self.stations = {name: Station(name) for name in "ABC"}
        self.away = set()
        """The names of the devices that hear nothing, and say nothing."""
        self.qber = 0.01

    def talk(self, *messages):
        """Send messages, and then the devices' answers until nobody has more to say."""
        refusals = []
        while messages:
            heard = say(self.controller, *messages)
            refusals += [one for one in heard if isinstance(one, m.Refusal)]
            devices = {"S0": self.terminal, **self.stations}
            present = [device for name, device in devices.items() if name not in self.away]
            messages = [
                reply for one in heard for device in present for reply in device.answer(one)
            ]
        assert not refusals

    def fly_to(self, end):
        for slot in range(self.slot, end):
            self.talk(m.Heartbeat(satellites=(), delivery_stations=tuple({*"ABC"} - self.away)))
            if "S0" not in self.away:
                self.talk(self.terminal.heartbeat())
            readings = [m.SkyReading(station=g, clear=True, time_ms=at(slot)) for g in "ABC"]
            self.talk(*readings, m.Tick(time_ms=at(slot)))
            if slot in (*range(6), *range(20, 23)):
                made = report(slot, "ABC"[slot % 3], qber=self.qber, relay="stored")
                self.terminal.gain(made)
                self.stations[made.target].lengths[block(slot)] = made.secret_bits
                self.talk(made)
        self.slot = end
        return self.status()

    def status(self):
        return ask_status(self.controller, pools=True)

    def pools(self):
        return +Counter({pool.station: pool.left_bits for pool in self.status().pools})

    def books(self):
        return request(self.controller, m.BooksRequest(satellite="S0"), m.Books)

    def reconcile(self, **fields):
        heard = say(self.controller, m.Reconcile(satellite="S0", **fields))
        if isinstance(heard[-1], m.Refusal):
            raise m.Refused(heard[-1].reason, heard[-1].detail)
        devices = self.terminal, *self.stations.values()
        self.talk(*(reply for one in heard for device in devices for reply in device.answer(one)))
        return heard[-1].detail
