"""Mutual TLS, for either end of a call to a key manager."""

import ssl
from pathlib import Path
from typing import NoReturn

from satlock_core.errors import InputError
from satlock_core.files.reading import read_bytes
from satlock_core.limits import MIB


def mutual_tls(ca: Path, cert: Path, key: Path, *, server: bool = False) -> ssl.SSLContext:
    """Return a context that trusts only `ca`, and no system authority. The files are PEM.

    `ca` may be an intermediate authority, and then nothing else that its root signed is trusted.
    """

    def refuse_passphrase() -> NoReturn:  # OpenSSL would wait for one on the terminal
        raise InputError(f"{key}: needs a passphrase; write a copy without one with `openssl pkey`")

    for path in (ca, cert, key):  # OpenSSL's errors name no file
        read_bytes(path, MIB)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    _load_certificates(context, ca)
    _load_certificates(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), cert)
    try:
        context.load_cert_chain(cert, key, refuse_passphrase)
    except ssl.SSLError as error:
        raise InputError(
            f"{key}: cannot serve as the PEM private key of {cert} ({error.reason or 'no key'})"
        ) from None
    return context


def _load_certificates(context: ssl.SSLContext, path: Path) -> None:
    try:
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(
            f"{path}: holds no PEM certificate, which begins with -----BEGIN CERTIFICATE-----"
        ) from None
