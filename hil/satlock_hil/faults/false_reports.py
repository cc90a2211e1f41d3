"""Reports that no sound terminal would send, which a controller must hold aside."""

from collections.abc import Sequence

import numpy as np

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Command, Report

_BITS = 1000


def false_report(
    mission: Mission,
    satellite: str,
    time_ms: int,
    commands: Sequence[Command],
    rng: np.random.Generator,
) -> Report:
    """Return a false report about the satellite's command, or if it has none, about `time_ms`."""
    command = next((one for one in commands if one.satellite == satellite), None)
    report = Report(
        satellite=satellite,
        time_ms=command.time_ms if command else time_ms,
        relay=mission.rules.relay,
        target=command.target if command else mission.targets[0],
        detections=10 * _BITS,
        qber=0.01,
        secret_bits=_BITS,
        order=command.order if command else "",
    )
    if command is None or satellite != command.satellites[0]:
        return report  # it had no work, or is a relay's second satellite
    changes: list[dict[str, object]] = [
        {"time_ms": report.time_ms + 1, "order": ""},
        {"order": "never-given"},
        {"detections": 0},
        {"detections": 2**42, "secret_bits": 2**40},
    ]
    changes += [{"target": other} for other in mission.targets[:2] if other != command.target]
    return report.model_copy(update=changes[rng.integers(len(changes))])
