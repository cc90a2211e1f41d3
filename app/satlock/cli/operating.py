"""The operator's commands."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import satlock
from satlock.cli import options
from satlock.cli.output import print_json, print_table
from satlock.results.units import amount
from satlock_core.errors import InputError, SatlockError
from satlock_core.times import iso

if TYPE_CHECKING:
    from satlock_core.wire.messages import Status


def upload(
    file: Annotated[Path, Argument(help="A plan, or an ONNX model with its manifest beside it.")],
    to: options.To,
    key: options.Key = None,
    timeout: Annotated[
        float, Option(min=0.1, max=3600, help="Seconds to wait for each reply.")
    ] = 10.0,
    json: options.Json = False,
) -> None:
    """Send a plan or a model to a controller. Sending it again is safe."""
    detail = satlock.upload(file, to, key=key, timeout_s=timeout)
    if json:
        print_json({"accepted": True, "detail": detail})
    else:
        print(f"Accepted: {detail}.")


def status(
    to: options.To,
    key: options.Key = None,
    pools: Annotated[bool, Option("--pools", help="List every pool too.")] = False,
    watch: Annotated[bool, Option("--watch", help="Ask every second, until Ctrl-C.")] = False,
    timeout: Annotated[
        float, Option(min=0.1, max=3600, help="Seconds to wait for the reply.")
    ] = 5.0,
    json: options.Json = False,
) -> None:
    """Ask a controller how it stands."""
    while True:
        try:
            found = satlock.status(to, key=key, pools=pools, timeout_s=timeout)
            if watch and not json and sys.stdout.isatty():
                print("\x1b[H\x1b[2J", end="")
            if json:
                print(found.model_dump_json(indent=None if watch else 2, exclude={"type"}))
            else:
                _print_status(found)
        except SatlockError as error:
            if not watch or isinstance(error, InputError):
                raise
            print(error, file=sys.stderr)
        if not watch:
            return
        sys.stdout.flush()
        time.sleep(1)


def _print_status(found: "Status") -> None:
    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{name} {count}" for name, count in counts.items()) or "none"

    plans = [found.plan] if found.plan else []
    plans += [plan for plan in found.waiting if plan != found.plan]
    lines = [("Mode", found.mode), ("Time", f"{iso(found.time_ms)} ({found.clock})")]
    lines += [("Plan", f"{p.id} {p.scenario}, {iso(p.start_ms)} to {iso(p.end_ms)}") for p in plans]
    lines += [
        ("Slot", "none" if found.slot is None else str(found.slot)),
        ("Policy", found.policy + (f", model {found.model}" if found.model else "")),
        ("Delivered", amount(found.delivered_bits)),
        *(("", f"{name} {amount(bits)}") for name, bits in found.demands.items()),
        ("Worst cycle", f"{found.worst_cycle_ms:.1f} ms"),
        ("Counters", listed(found.counters)),
        ("Refusals", listed(found.refusals)),
        *(("ALARM", f"{name}: {', '.join(about)}") for name, about in found.alarms.items()),
    ]
    print("\n".join(f"{label:<12} {text}" for label, text in lines), end="\n\n")
    if found.pools:
        rows = (
            (
                p.satellite,
                p.station,
                *map(amount, (p.in_bits, p.paired_bits, p.dropped_bits, p.left_bits)),
            )
            for p in found.pools
        )
        print_table(["Satellite", "Station", ">In", ">Paired", ">Dropped", ">Left"], rows)
