"""The commands that wire a station's equipment in."""

import logging
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from satlock.cli import options
from satlock.cli.serving import set_on_signal, start_log, stop_on_signal
from satlock_core.names import ExportFormat, MountHealth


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


def station(
    name: Annotated[str, Argument(metavar="STATION", help="Its name, as the plan has it.")],
    to: Annotated[
        str,
        Option(metavar="ADDR[,ADDR...]", help="The controller, or the one on each satellite."),
    ],
    listen: Annotated[
        str, Option(metavar="ADDR", help="For the site's bridges, like tcp://127.0.0.1:5560.")
    ],
    state: Annotated[Path, Option(metavar="DIR", help="The folder for its grants and records.")],
    blocks: Annotated[
        Path | None, Option(metavar="DIR", help="Where the site puts each contact's ORDER.key.")
    ] = None,
    deliveries: Annotated[
        Path | None, Option(metavar="DIR", help="Where the users' key is written.")
    ] = None,
    key: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Its NAME.secret, with controller.key beside it. "
            "Give one, or one for each address in --to.",
        ),
    ] = None,
    keys: Annotated[
        Path | None,
        Option(metavar="DIR", help="For --listen: controller.secret and each bridge's .key."),
    ] = None,
    terminals: Annotated[
        int | None,
        Option(min=1, help="How many contacts it can serve at once. [default: as the plans say]"),
    ] = None,
    mount: Annotated[
        MountHealth,
        Option(
            help="Whether it gets work only while a mount's bridge is heard. "
            "With auto, it does once one has been."
        ),
    ] = "auto",
    heartbeat: Annotated[
        float, Option(metavar="SECONDS", help="Between heartbeats; less than a slot.")
    ] = 0.5,
) -> None:
    """Run a ground station's process."""
    from satlock.api.station import StationFlags, run_station

    reload = threading.Event()
    if keys:
        set_on_signal(reload, signal.SIGHUP)
    start_log(logging.INFO)
    flags = StationFlags(
        name, to, listen, state, blocks, deliveries, key or (), keys, terminals, mount, heartbeat
    )
    run_station(
        flags, stop_on_signal(), reload, lambda bound: print(f"Listening on {bound}", flush=True)
    )


def bridge(
    device: Annotated[
        Literal["cloudwatcher", "terminal", "indi", "alpaca", "key-manager", "indi-weather"],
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
    baud: Annotated[int, Option(min=1, help="terminal: the speed of its line.")] = 115_200,
    poll: Annotated[float, Option(min=0.001, max=3600, help="Seconds between readings.")] = 5.0,
    clear_below: Annotated[
        float, Option(help="Sky less air temperature that is clear, in °C.")
    ] = -25.0,
    dry_above: Annotated[
        int, Option(min=0, help="cloudwatcher, indi-weather: a rain sensor is dry above this.")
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
        float,
        Option(min=0, max=100, help="alpaca, indi-weather: cover below this percentage is clear."),
    ] = 62.5,
    max_age: Annotated[
        float, Option(min=0, help="alpaca, indi-weather: seconds after which a reading is stale.")
    ] = 300.0,
    server: Annotated[
        str, Option(metavar="HOST:PORT", help="indi, indi-weather: the server.")
    ] = "127.0.0.1:7624",
    mount: Annotated[
        list[str] | None,
        Option(metavar="DEVICE", help="indi: a mount's name. Give one for each terminal."),
    ] = None,
    weather: Annotated[
        list[str] | None,
        Option(metavar="DEVICE", help="indi-weather: a device's name. Each must show clear."),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        Option(
            metavar="LIGHT", help="indi-weather: a light of WEATHER_STATUS that blocks nothing."
        ),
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
    server_name: Annotated[
        str | None,
        Option(
            metavar="NAME", help="key-manager: the name on its certificate, if not as in --url."
        ),
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Log only errors.")] = False,
) -> None:
    """Attach a sensor, a mount, a terminal or a key manager.

    DANGER: `bridge cloudwatcher` can keep a roof open in the rain. It becomes the unit's only
    master, and does not drive its safety relay. If anything relies on that relay, use
    `bridge indi-weather` or `bridge alpaca`, which read from the unit's own master.
    """
    from satlock.api.bridge import BridgeFlags, bridge

    flags = BridgeFlags(
        device=device,
        station=station,
        port=port,
        baud=baud,
        poll=poll,
        clear_below=clear_below,
        dry_above=dry_above,
        url=url,
        safety=safety,
        conditions=conditions,
        cloud_scale=cloud_scale,
        cloud_below=cloud_below,
        max_age=max_age,
        server=server,
        mount=mount,
        weather=weather,
        ignore=ignore,
        demand=demand,
        slave_sae=slave_sae,
        ca=ca,
        cert=cert,
        cert_key=cert_key,
        server_name=server_name,
    )
    start_log(logging.ERROR if quiet else logging.INFO)
    bridge(flags, to, key, stop_on_signal())
