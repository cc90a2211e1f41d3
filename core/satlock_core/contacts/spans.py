"""Sets of time, as spans of UTC milliseconds from a start up to an end."""

from collections.abc import Iterable

Span = tuple[int, int]
Spans = tuple[Span, ...]


def covered(spans: Iterable[Span], times: int = 1) -> Spans:
    """Return the time that lies in at least `times` spans, in order, with no two parts touching."""
    changes: dict[int, int] = {}
    for start, end in spans:
        if start < end:
            changes[start], changes[end] = changes.get(start, 0) + 1, changes.get(end, 0) - 1
    edges: list[int] = []
    depth = 0
    for time_ms in sorted(changes):
        depth += changes[time_ms]
        if (depth >= times) != len(edges) % 2:
            edges.append(time_ms)
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def between(spans: Iterable[Span], start_ms: int, end_ms: int) -> Spans:
    cut = ((max(start, start_ms), min(end, end_ms)) for start, end in spans if start < end_ms)
    return tuple((start, end) for start, end in cut if start < end)


def common(some: Iterable[Span], others: Iterable[Span]) -> Spans:
    return covered(covered(some) + covered(others), 2)


def without(spans: Iterable[Span], removed: Iterable[Span]) -> Spans:
    gaps = [-1, *(edge for span in covered(removed) for edge in span), 2**62]
    return common(spans, zip(gaps[::2], gaps[1::2], strict=True))
