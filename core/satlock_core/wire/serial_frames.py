"""Messages on a serial line: SLIP frames (RFC 1055) around the wire's checksummed bytes."""

from satlock_core import limits

_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"


def frame(message: bytes) -> bytes:
    """Return a message as one SLIP frame."""
    # The leading delimiter cuts off any noise that came before.
    return _END + message.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END) + _END


class Deframer:
    """A reader that turns a byte stream, cut anywhere, into frames. It buffers at most one."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[bytes]:
        *whole, self._partial = (self._partial + data).split(_END)
        if len(self._partial) > limits.SERIAL_FRAME_BYTES:
            self._partial = b""
        return [
            part.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
            for part in whole
            if 0 < len(part) <= limits.SERIAL_FRAME_BYTES
        ]
