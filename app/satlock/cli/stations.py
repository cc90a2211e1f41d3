"""The commands that wire a station's equipment in."""

import logging
from typing import Annotated, Literal

from typer import Argument, Option

from satlock.cli import options
from satlock.cli.running import start_log, stop_on_signal
from satlock_core.errors import InputError


def bridge(
    device: Annotated[Literal["cloudwatcher", "terminal"], Argument(help="What is on the port.")],
    port: Annotated[str, Option(metavar="PATH", help="Like /dev/ttyUSB0.")],
    to: options.To,
    key: options.Key = None,
    station: Annotated[str | None, Option(help="Where the CloudWatcher stands.")] = None,
    poll: Annotated[float, Option(min=0.001, max=3600, help="Seconds between sky readings.")] = 5.0,
    clear_below: Annotated[
        float, Option(help="Sky less air temperature that is clear, in °C.")
    ] = -25.0,
    baud: Annotated[int, Option(min=1, help="Of a terminal's line.")] = 115_200,
    quiet: Annotated[bool, Option("--quiet", help="Log nothing.")] = False,
) -> None:
    """Attach a serial device to a controller."""
    from satlock_controller.bridges.cloudwatcher import bridge_cloudwatcher
    from satlock_controller.bridges.terminal import bridge_terminal
    from satlock_core.wire.client import Connection
    from satlock_core.wire.keys import read_credentials

    if (device == "cloudwatcher") != bool(station):
        raise InputError("a cloudwatcher needs --station; a terminal names itself and takes none")
    start_log(logging.ERROR if quiet else logging.INFO)
    with Connection(to, read_credentials(key), timeout_s=2) as wire:
        if station:
            bridge_cloudwatcher(port, station, wire, poll, clear_below, stop_on_signal())
        else:
            bridge_terminal(port, baud, wire, stop_on_signal())
