"""A setting that keeps the daemon's memory small."""

import ctypes

_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 128 * 1024


def give_back_large_blocks() -> None:
    """Make the C library return each large block to the system when it is freed.

    Once glibc has freed one large block, it keeps later ones for reuse, so each copy made while a
    plan is unpacked would stay. A fixed threshold stops that. Other C libraries need nothing.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
