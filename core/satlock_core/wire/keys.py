"""CURVE keys. A public key file also says what its holder may do."""

import json
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import zmq
from pydantic import Field

from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.settings import Table, read_toml, validate
from satlock_core.files.system_names import system_name
from satlock_core.names import Role

Z85 = Annotated[str, Field(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]
CONTROLLER = "controller"


class PublicKey(Table):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    public_key: Z85
    role: Role
    speaks_for: tuple[str, ...] = ()
    """The stations, satellites or demands that a device's key may speak of."""


class _SecretKey(Table):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    secret_key: Z85


@dataclass(frozen=True)
class Credentials:
    """The keys that a client needs: its own secret one and the controller's public one."""

    secret_key: bytes
    controller_key: bytes


def generate_keys(
    folder: str | Path, name: str, role: Role, speaks_for: Sequence[str] = ()
) -> tuple[Path, Path]:
    """Write NAME.key, which is public, and NAME.secret. Existing keys are never replaced."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} cannot name a key file; use letters, digits, '.', '_' and '-'")
    if (role == CONTROLLER) != (name == CONTROLLER):
        raise InputError("the controller's own key, and no other, is named 'controller'")
    if (role in ("sensor", "station", "terminal", "stock")) != bool(speaks_for):
        raise InputError(
            "a sensor's or a station's key needs --for STATION, a terminal's "
            "--for SATELLITE, and a stock key --for DEMAND; other roles take no --for"
        )
    stem = system_name(name)
    paths = Path(folder, f"{stem}.key"), Path(folder, f"{stem}.secret")
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists; choose another name, or delete that key first")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    names = json.dumps(list(speaks_for), ensure_ascii=False)
    Path(folder).mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(paths[1], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(f'format = 1\nsecret_key = "{secret}"\n'.encode())
    paths[0].write_text(
        f'format = 1\npublic_key = "{public}"\nrole = "{role}"\nspeaks_for = {names}\n', "utf-8"
    )
    return paths


def read_public(path: Path) -> PublicKey:
    return validate(PublicKey, read_toml(path), path)


def read_secret(path: Path) -> bytes:
    fields = read_toml(path)
    try:
        secret = validate(_SecretKey, fields, path).secret_key.encode()
    except InputError:  # whose message could quote the key
        raise InputError(f"{path}: not a secret key; give a .secret file from keygen") from None
    if path.stat().st_mode & 0o044:
        warnings.warn(
            f"{path}: other users can read this secret key; run chmod 600 on it",
            SatlockWarning,
            stacklevel=2,
        )
    return secret


def read_credentials(key: str | Path | None) -> Credentials | None:
    """Read a client's NAME.secret, and the controller.key that lies beside it."""
    if key is None:
        return None
    secret = read_secret(Path(key))
    controller = Path(key).with_name(f"{CONTROLLER}.key")
    if not controller.exists():
        raise InputError(f"{controller} is missing; copy it from the controller's key folder")
    return Credentials(secret, read_public(controller).public_key.encode())
