"""Talking to a controller in memory, message by message, with ticks as its clock."""

from dataclasses import replace

from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from support import START_MS, mission_of, plan_of

SLOT_MS = 120_000
SLOTS = 12
STEADY = plan_of(
    mission_of([(t, k, (0,), 1000 - 600 * k) for t in range(SLOTS) for k in (0, 1)], SLOTS)
)
STORED = plan_of(mission_of([(0, 0, (0,), 1000), (2, 1, (0,), 1000)], 3, relay="stored"))


def at(slot):
    return START_MS + round(slot * SLOT_MS)


def say(controller, *messages):
    return [m.decode(reply) for reply in controller.exchange(list(map(m.encode, messages)))]


def fly(controller, slot, clear="ABC", read="ABC", alive=("S0", "S1", "S2")):
    """One slot's readings, heartbeat and tick. Returns the targets commanded."""
    readings = [m.SkyReading(station=name, clear=name in clear, time_ms=at(slot)) for name in read]
    say(controller, *readings, m.Heartbeat(satellites=alive))
    return [c.target for c in say(controller, m.Tick(time_ms=at(slot))) if isinstance(c, m.Command)]


def report(slot, target="A-B", bits=1000, qber=0.01, relay="live"):
    return m.Report(
        satellite="S0",
        time_ms=at(slot),
        relay=relay,
        target=target,
        detections=3 * bits,
        qber=qber,
        secret_bits=bits,
    )


def later(plan, slots):
    return encode_plan(
        replace(plan.moved(at(slots), SLOT_MS), issued_ms=plan.issued_ms + 1 + slots)
    )


def with_use(plan, use_bits_per_day, stock_bits):
    """For each of its demands."""
    use = {"use_bits_per_day": use_bits_per_day, "stock_bits": stock_bits}
    demands = tuple(replace(demand, **use) for demand in plan.mission.demands)
    return plan_of(replace(plan.mission, demands=demands))
