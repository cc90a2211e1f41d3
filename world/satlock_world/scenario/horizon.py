"""A horizon's points in order round the compass, with its walls."""

from collections.abc import Sequence
from itertools import groupby, pairwise

Point = tuple[float, float]
"""An azimuth, from north through east, and an elevation, in degrees."""

_TANGLED_DEG = 720  # of turning, in a list that keeps to no order


def skyline(points: Sequence[Point]) -> list[Point]:
    """Return the points by azimuth, with one more at each end so that they wrap at north.

    Two elevations at one azimuth are a wall, and each joins the point beside it in the list. Raise
    ValueError if the list does not show which those are.
    """
    turns = [after[0] - before[0] for before, after in pairwise(points)]
    clockwise, anticlockwise = (sum(sign * turn % 360 for turn in turns) for sign in (1, -1))
    backward = clockwise > max(anticlockwise, 360 + 1e-6)
    sides: dict[float, Point] = {}
    for azimuth, run in groupby(points[::-1] if backward else points, key=lambda point: point[0]):
        elevations = [elevation for _, elevation in run]
        both = elevations[0], elevations[-1]
        tangled = both[0] != both[1] and min(clockwise, anticlockwise) > _TANGLED_DEG + 1e-6
        if sides.setdefault(azimuth, both) != both or tangled:
            raise ValueError(
                f"the azimuth {azimuth % 360:g} has two elevations; for a wall, list the points in "
                "order round the compass, with those two together"
            )
    # Where 360 meets 0, the larger azimuth is the side that is reached first.
    ordered = sorted(sides, key=lambda azimuth: (azimuth % 360, -azimuth))
    line = [(azimuth % 360, side) for azimuth in ordered for side in dict.fromkeys(sides[azimuth])]
    if not line:
        return []
    return [(line[-1][0] - 360, line[-1][1]), *line, (line[0][0] + 360, line[0][1])]
