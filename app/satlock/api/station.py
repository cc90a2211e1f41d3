"""Running this process as a ground station. Only `satlock station` calls this."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

from satlock.arguments import check_range
from satlock_controller.station.process import serve
from satlock_controller.station.settings import StationSettings
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.names import MountHealth
from satlock_core.station.station import KeyFolders
from satlock_core.wire.addresses import split_addresses
from satlock_core.wire.keys import read_credentials


@dataclass(frozen=True)
class StationFlags:
    """The command's flags, by the names that its help explains."""

    name: str
    to: str
    listen: str
    state: Path
    blocks: Path | None
    deliveries: Path | None
    key: Sequence[Path]
    keys: Path | None
    terminals: int | None
    mount: MountHealth
    heartbeat: float


def run_station(
    flags: StationFlags,
    stop: threading.Event,
    reload: threading.Event,
    announce: Callable[[str], None],
) -> None:
    """Serve until `stop` is set. `announce` is told the address that was bound."""
    if not (0 < len(flags.name) <= limits.NAME_CHARACTERS and flags.name.isprintable()):
        raise InputError(
            f"a station's name has 1 to {limits.NAME_CHARACTERS} printable characters; "
            "give it as the plan has it"
        )
    check_range("--heartbeat", flags.heartbeat, 0.01, 60)
    addresses = tuple(split_addresses(flags.to))
    if flags.listen in addresses:
        raise InputError("--listen is for this site's bridges, so it cannot be in --to")
    if len(flags.key) not in (0, 1, len(addresses)):
        raise InputError(
            f"--key is given {len(flags.key)} times for {len(addresses)} controllers; "
            "give it once, or once for each address in --to"
        )
    credentials = [read_credentials(key) for key in flags.key] or [None]
    credentials *= len(addresses) // len(credentials)
    settings = StationSettings(
        flags.name,
        addresses,
        flags.state,
        _key_folders(flags),
        flags.terminals,
        flags.mount,
        flags.heartbeat,
    )
    serve(flags.listen, settings, credentials, flags.keys, stop, reload, announce)


def _key_folders(flags: StationFlags) -> KeyFolders | None:
    if flags.blocks is None and flags.deliveries is None:
        return None
    if flags.blocks is None or flags.deliveries is None:
        raise InputError("give both --blocks and --deliveries, or neither to touch no key")
    folders = {"--state": flags.state, "--blocks": flags.blocks, "--deliveries": flags.deliveries}
    for (flag, folder), (other, outer) in permutations(folders.items(), 2):
        # Key may lie within the state's folder, but a demand's name could be any within its own.
        inside = other == "--deliveries" and folder.resolve().is_relative_to(outer.resolve())
        if inside or folder.resolve() == outer.resolve():
            raise InputError(f"{folder}: {flag} lies in {other}; give each a folder of its own")
    return KeyFolders(flags.blocks, flags.deliveries)
