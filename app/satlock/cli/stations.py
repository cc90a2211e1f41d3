"""The commands that wire a station's equipment in."""

import logging
import math
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Context, Option

from satlock.cli import options
from satlock.cli.serving import start_log, stop_on_signal
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.names import ExportFormat

_NEEDS = {
    "cloudwatcher": ("port", "station"),
    "terminal": ("port",),
    "indi": ("station", "mount"),
    "alpaca": ("station", "url"),
    "key-manager": ("url", "demand", "slave_sae", "ca", "cert", "cert_key"),
}


def export(
    plan: Annotated[Path, Argument(metavar="PLAN", help="A plan file.")],
    format: Annotated[
        ExportFormat | None,
        Option(
            help="A pass list, the same as iCalendar, or azimuth and elevation. "
            "[default: ics for a FILE.ics, else csv]"
        ),
    ] = None,
    station: Annotated[str | None, Option(help="[default: every station]")] = None,
    step: Annotated[float, Option(help="Seconds between a track's points.")] = 1.0,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="[default: standard output]")
    ] = None,
) -> None:
    """Write a station's pass list or tracks."""
    from satlock.api.export import export

    format = format or ("ics" if out and out.suffix.lower() == ".ics" else "csv")
    text = export(plan, format, station=station, step_s=step, out=out)
    if out:
        print(f"Wrote {out}.")
    else:  # UTF-8 and its own line endings, whatever the terminal's
        sys.stdout.buffer.write(text.encode())


def bridge(
    context: Context,
    device: Annotated[
        Literal["cloudwatcher", "terminal", "indi", "alpaca", "key-manager"],
        Argument(help="What to attach."),
    ],
    to: options.To,
    key: options.Key = None,
    station: Annotated[
        str | None, Option(help="Where it stands. A terminal names itself instead.")
    ] = None,
    port: Annotated[
        str | None, Option(metavar="PATH", help="cloudwatcher, terminal: like /dev/ttyUSB0.")
    ] = None,
    baud: Annotated[int, Option(min=1, help="terminal: of its line.")] = 115_200,
    poll: Annotated[float, Option(min=0.001, max=3600, help="Seconds between readings.")] = 5.0,
    clear_below: Annotated[
        float, Option(help="Sky less air temperature that is clear, in °C.")
    ] = -25.0,
    dry_above: Annotated[
        int, Option(min=0, help="cloudwatcher: the rain sensor's reading above which it is dry.")
    ] = 2200,
    url: Annotated[
        str | None, Option(help="alpaca, key-manager: like http://127.0.0.1:11111, or https.")
    ] = None,
    safety: Annotated[int | None, Option(min=0, help="alpaca: the SafetyMonitor's number.")] = None,
    conditions: Annotated[
        int | None,
        Option(min=0, help="alpaca: the ObservingConditions' number. With neither, both are 0."),
    ] = None,
    cloud_scale: Annotated[
        Literal["percent", "fraction"], Option(help="alpaca: how the device gives cloud cover.")
    ] = "percent",
    cloud_below: Annotated[
        float, Option(min=0, max=100, help="alpaca: cover below this percentage is clear.")
    ] = 62.5,
    max_age: Annotated[
        float, Option(min=0, help="alpaca: seconds after which a reading is stale.")
    ] = 300.0,
    server: Annotated[
        str, Option(metavar="HOST:PORT", help="indi: the server.")
    ] = "127.0.0.1:7624",
    mount: Annotated[
        list[str] | None,
        Option(metavar="DEVICE", help="indi: a mount's name. Give one for each terminal."),
    ] = None,
    demand: Annotated[str | None, Option(help="key-manager: whose stock it holds.")] = None,
    slave_sae: Annotated[
        str | None, Option(metavar="ID", help="key-manager: the application at the other end.")
    ] = None,
    ca: Annotated[
        Path | None,
        Option(metavar="FILE", help="key-manager: the authority that signed its certificate."),
    ] = None,
    cert: Annotated[
        Path | None, Option(metavar="FILE", help="key-manager: this end's certificate.")
    ] = None,
    cert_key: Annotated[
        Path | None, Option(metavar="FILE", help="key-manager: that certificate's private key.")
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Log only errors.")] = False,
) -> None:
    """Attach a sensor, a mount, a terminal or a key manager."""
    from satlock_controller.bridges import alpaca, indi, key_manager
    from satlock_controller.bridges.cloudwatcher import bridge_cloudwatcher
    from satlock_controller.bridges.sky_reporter import SkyReporter
    from satlock_controller.bridges.station_timeline import StationTimeline
    from satlock_controller.bridges.terminal import bridge_terminal
    from satlock_core.wire.client import Connection
    from satlock_core.wire.keys import read_credentials
    from satlock_core.wire.tls import mutual_tls

    _check_flags(device, context.params)
    start_log(logging.ERROR if quiet else logging.INFO)
    with Connection(to, read_credentials(key), timeout_s=2) as wire:
        stop = stop_on_signal()
        match device:
            case "terminal":
                bridge_terminal(str(port), baud, wire, stop)
            case "cloudwatcher":
                sky = SkyReporter(str(station), wire)
                bridge_cloudwatcher(str(port), sky, poll, clear_below, dry_above, stop)
            case "alpaca":
                numbers = (0, 0) if safety is conditions is None else (safety, conditions)
                overcast = {"percent": 100, "fraction": 1}[cloud_scale]
                rules = alpaca.AlpacaSettings(*numbers, overcast, cloud_below, clear_below, max_age)
                sky = SkyReporter(str(station), wire)
                alpaca.bridge_alpaca(alpaca.AlpacaServer(str(url)), rules, sky, poll, stop)
            case "indi":
                mounts = indi.Mounts(indi.server_address(server), mount or ())
                indi.bridge_indi(mounts, StationTimeline(str(station), wire), stop)
            case "key-manager":
                tls = mutual_tls(*(Path(str(file)) for file in (ca, cert, cert_key)))
                manager = key_manager.KeyManagerClient(str(url), str(slave_sae), tls)
                key_manager.bridge_key_manager(manager, str(demand), wire, poll, stop)


def _check_flags(device: str, flags: dict[str, Any]) -> None:
    for name in ("port", "station", "mount", *_NEEDS["key-manager"]):
        if bool(flags[name]) != (name in _NEEDS[device]):
            fault = "takes no" if flags[name] else "needs"
            raise InputError(f"bridge {device} {fault} --{name.replace('_', '-')}")
    for name, value in flags.items():
        if isinstance(value, float) and math.isnan(value):
            raise InputError(f"--{name.replace('_', '-')} must be a number")
    if len(flags["station"] or "") > limits.NAME_CHARACTERS:
        raise InputError(f"--station has at most {limits.NAME_CHARACTERS} characters")
    if len(flags["demand"] or "") > 2 * limits.NAME_CHARACTERS + 1:
        raise InputError("--demand is too long to be two stations' names, like Graz-Xinglong")
    if len(set(mounts := flags["mount"] or ())) < len(mounts):
        raise InputError("a --mount is given twice, but each terminal needs a mount of its own")
