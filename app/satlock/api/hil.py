"""Flying a controller that runs anywhere against the harness."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from satlock.arguments import Progress, check_range, silent
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.real_devices import RealDevices, greet, stopping_early
from satlock.flights.serial_devices import over_serial
from satlock.flights.trial import FaultSource, trial_of
from satlock.results.run import Run, record_of
from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.warm_up import warm_up
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Weather
from satlock_core.plan.one_satellite import is_cut_down_to
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.solving.effort import Effort
from satlock_core.times import iso, now_ms
from satlock_core.wire.capabilities import Capabilities
from satlock_core.wire.client import Wire, ask_status, content_id, request
from satlock_core.wire.messages import Ack, Heartbeat, PlanSummary, Refused, Status

_LEAD_MS = 2000  # between an upload and the slot before its first, in real time
_REPRODUCING_MS = 2_000 * Effort.time_limit_s  # two plans, at worst
_LISTEN, _WAIT_S = "tcp://127.0.0.1:5556", 60.0


def hil(
    scenario: Source,
    to: str,
    *,
    key: str | Path | None = None,
    seed: int = 0,
    weather: Weather = "markov",
    faults: FaultSource = None,
    real_time: bool = False,
    slot_s: float | None = None,
    ptys: bool = False,
    ports: Mapping[str, str] | None = None,
    progress: Progress = silent,
    real: str | Sequence[str] = (),
    listen: str | None = None,
    keys: str | Path | None = None,
    wait_s: float | None = None,
    blocks: Mapping[str, str | Path] | None = None,
    deliveries: Mapping[str, str | Path] | None = None,
    on_ready: Callable[[str], None] = lambda _: None,
) -> Run:
    """Fly the controller at an address, and judge it.

    If a plan for this scenario is waiting there, that is flown. Otherwise one is made, moved to
    the controller's near future and uploaded. `slot_s` shortens its slots for a real-time test.

    The satellites and stations named in `real` are left to real devices, which connect to `listen`
    (tcp://127.0.0.1:5556 by default) with `keys`, if any. `on_ready` gets that address. Each has
    `wait_s` (60 by default) to be heard, and as long for its last answers. `blocks` and
    `deliveries` give their key folders by name. The devices will move. If the flight ends early,
    their contacts are withdrawn and the uploaded plan is cancelled.
    """
    devices = _real_devices(real, listen, keys, wait_s, ports, blocks, deliveries)
    if devices and ptys:
        raise InputError("--ptys cannot go with --real; give a real terminal's line as --port")
    real_time, ports = real_time or bool(devices), {} if devices else ports
    ground = GroundSegment.of(scenario, replan_s=0 if real_time else None)
    trial, mission = trial_of(ground, weather, seed, faults, with_kills=False), ground.mission
    if slot_s is not None:
        check_range("the slot length", slot_s, 0.01, 3600)
    if devices:
        devices.check(mission)
    with contextlib.ExitStack() as stack:
        wiring = stack.enter_context(connected(to, key, timeout_s=10))
        status = _bench_status(wiring.control, to)
        if devices and status.clock != "utc":
            raise InputError(
                f"the controller at {to} follows the bench's clock, but a real device follows UTC; "
                "start the controller without --clock bench"
            )
        if (status.clock == "utc") != real_time:
            fix = (
                "drop --real-time"
                if real_time
                else "add --real-time, or start it with --clock bench"
            )
            raise InputError(f"the controller at {to} follows the {status.clock} clock; {fix}")
        if status.satellite and not is_cut_down_to(mission, status.satellite):
            raise InputError(
                f"the controller at {to} is on board {status.satellite}, and `hil` flies one that "
                "commands the whole mission; start it without --satellite, or use `run --onboard`"
            )
        relay = stack.enter_context(devices.relayed(mission, on_ready)) if devices else None
        network = None
        with contextlib.suppress(InputError):
            network = choose_model(status.policy, mission)
        warm_up(status.policy)
        first = ground.planned_from(0)
        held = next((w for w in status.waiting if w.digest == first.digest), None)
        plan, reproduced, opening = None, None, Accounts.of(mission, status.pools)
        if held is None or held.start_ms <= status.time_ms or slot_s is not None:
            plan = ground.first_plan(opening=opening, progress=progress)
        elif not real_time or held.start_ms - status.time_ms > _REPRODUCING_MS:
            reproduced = _reproduce(ground, held, opening, progress)
        if relay:
            progress(f"Waiting for {', '.join(one.name for one in relay.devices)}", 0, 1)
            status = greet(relay, wiring, to, mission, status)
            if held and not plan and held.start_ms < _free_start_ms(status, 0, mission.slot_ms):
                raise InputError(
                    f"the plan that waited at {to} starts at {iso(held.start_ms)}, too soon after "
                    "the real devices were heard; cancel it, and `hil` will upload its own"
                )
        with over_serial(wiring, mission, to, key, ports or {}, ptys=ptys) as wiring:
            if plan:
                slot_ms = round(slot_s * 1000) if slot_s else mission.slot_ms
                plan = plan.moved(_free_start_ms(status, mission.start_ms, slot_ms), slot_ms)
                trial = trial.moved(plan.mission.start_ms, slot_ms)
            elif held:
                trial = trial.moved(held.start_ms, (held.end_ms - held.start_ms) // first.slots)
            if relay:
                stack.enter_context(stopping_early(relay, wiring.control, to, plan))
            if real_time:
                progress(f"Waiting for {iso(trial.truth.mission.start_ms)}", 0, 1)
            wiring = replace(wiring, real_time=real_time)
            flight = trial.fly(wiring, plan, network, progress, held=reproduced, relay=relay)
    return record_of(trial, flight, plan)


def _real_devices(
    real: str | Sequence[str],
    listen: str | None,
    keys: str | Path | None,
    wait_s: float | None,
    ports: Mapping[str, str] | None,
    blocks: Mapping[str, str | Path] | None,
    deliveries: Mapping[str, str | Path] | None,
) -> RealDevices | None:
    """Return the real devices, or None if none is named. Their settings then have no use."""
    if not real:
        given = {"listen": listen, "keys": keys, "wait": wait_s, "blocks": blocks or None}
        for flag, value in (given | {"deliveries": deliveries or None}).items():
            if value is not None:
                raise InputError(f"--{flag} is for real devices; name them with --real")
        return None
    wait_s = _WAIT_S if wait_s is None else wait_s
    check_range("the wait", wait_s, 1, 86_400)
    return RealDevices(
        [real] if isinstance(real, str) else real,
        listen or _LISTEN,
        Path(keys) if keys else None,
        wait_s,
        ports or {},
        {name: Path(folder) for name, folder in (blocks or {}).items()},
        {name: Path(folder) for name, folder in (deliveries or {}).items()},
    )


def _bench_status(wire: Wire, to: str) -> Status:
    """Return the controller's status. Raise unless this key has the bench role."""
    try:
        status = ask_status(wire, pools=True)
        if status.role == "bench":
            return status
        if not Capabilities.of(status).names_roles:
            # Only the bench's role may send both a status request and a heartbeat.
            request(wire, Heartbeat(satellites=()), Ack)
            return status
        cause = f"this one has the {status.role} role"
    except Refused as refused:
        if refused.reason != "forbidden":
            raise
        cause = refused.detail
    raise Refused(
        "forbidden",
        f"flying the controller at {to} takes a key with the bench role, and {cause}; "
        "nothing was uploaded",
    )


def _reproduce(
    ground: GroundSegment, held: PlanSummary, opening: Accounts, progress: Progress
) -> Plan | None:
    """Return the waiting plan, if planning again gives the very same bytes."""
    if not held.issued_ms:
        return None
    for accounts in [opening, None] if opening.pools.any() else [None]:
        plan = ground.first_plan(opening=accounts, progress=progress)
        plan = plan.moved(held.start_ms, (held.end_ms - held.start_ms) // plan.mission.slots)
        plan = replace(plan, issued_ms=held.issued_ms)
        if content_id(encode_plan(plan)).startswith(held.id):
            return plan
    return None


def _free_start_ms(status: Status, own_start_ms: int, slot_ms: int) -> int:
    """Return the scenario's start if the controller's clock allows, or else the first free time."""
    if status.clock == "utc":
        return now_ms() + _LEAD_MS + slot_ms
    busy_ms = max(
        status.time_ms, status.plan.end_ms if status.slot is not None and status.plan else 0
    )
    return max(own_start_ms, busy_ms + 2 * slot_ms)
