"""Linear programs as sparse arrays, and solving their relaxation with HiGHS."""

import time
from dataclasses import dataclass, field, replace

import highspy
import numpy as np
from numpy.typing import ArrayLike

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import SatlockError
from satlock_core.solving.stopping import highs_may_poll, poll_from_highs, raise_if_stopped

_POLLS = (
    highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt,
    highspy.cb.HighsCallbackType.kCallbackIpmInterrupt,
    highspy.cb.HighsCallbackType.kCallbackMipInterrupt,
)
_EXPECTED = (
    highspy.HighsModelStatus.kOptimal,
    highspy.HighsModelStatus.kTimeLimit,
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,
    highspy.HighsModelStatus.kUnknown,
    highspy.HighsModelStatus.kModelEmpty,
)


@dataclass(frozen=True, eq=False)
class Program:
    """The set {x : A·x ≤ limit, lower ≤ x ≤ upper}, with A as (row, column, value) in row order."""

    row: Ints
    column: Ints
    value: Floats
    limit: Floats
    lower: Floats
    upper: Floats
    integer: Bools

    @property
    def row_start(self) -> Ints:
        return np.searchsorted(self.row, np.arange(len(self.limit) + 1))

    def holding(self, gain: Floats, least: float) -> "Program":
        """Return the same program with one more row: gain·x ≥ least."""
        used = np.flatnonzero(gain)
        return replace(
            self,
            row=np.append(self.row, np.full(len(used), len(self.limit))),
            column=np.append(self.column, used),
            value=np.append(self.value, -gain[used]),
            limit=np.append(self.limit, -least),
        )

    def fixing(self, columns: Ints, values: ArrayLike) -> "Program":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = values
        return replace(self, lower=lower, upper=upper)

    def reduced(self) -> "Program":
        """Return the program over the columns that are not fixed, and the rows that hold one."""
        free = self.lower < self.upper
        kept = free[self.column]
        used = np.bincount(self.row, self.value * self.lower[self.column] * ~kept, len(self.limit))
        rows, row = np.unique(self.row[kept], return_inverse=True)
        column = (np.cumsum(free) - 1)[self.column[kept]]
        columns = self.lower[free], self.upper[free], self.integer[free]
        return Program(row, column, self.value[kept], (self.limit - used)[rows], *columns)


@dataclass
class Builder:
    """A builder collects a program's columns and rows, a whole family at a time."""

    upper: Floats = field(default_factory=lambda: np.zeros(0))
    integer: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    limit: Floats = field(default_factory=lambda: np.zeros(0))
    terms: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)

    def columns(self, upper: Floats, *, integer: bool = False) -> Ints:
        """Add and return new variables, each between 0 and its `upper`."""
        self.upper = np.append(self.upper, upper)
        self.integer = np.append(self.integer, np.full(len(upper), integer))
        return np.arange(len(self.upper) - len(upper), len(self.upper))

    def rows(self, limit: Floats) -> Ints:
        """Add and return new constraints, each a sum of terms that may not exceed its `limit`."""
        self.limit = np.append(self.limit, limit)
        return np.arange(len(self.limit) - len(limit), len(self.limit))

    def add(self, rows: Ints, columns: Ints, values: Floats | float = 1.0) -> None:
        self.terms.append((rows, columns, np.broadcast_to(values, rows.shape)))

    def build(self) -> Program:
        row, column, value = (np.concatenate(part) for part in zip(*self.terms, strict=True))
        width = len(self.upper)
        cells, cell = np.unique(row * width + column, return_inverse=True)
        summed = np.bincount(cell, weights=value).astype(np.float64)
        cells, summed = cells[summed != 0], summed[summed != 0]
        lower = np.zeros(width)
        return Program(
            cells // width, cells % width, summed, self.limit, lower, self.upper, self.integer
        )


@dataclass(frozen=True, eq=False)
class Relaxation:
    x: Floats
    prices: Floats
    """[rows] What one more unit of each row's limit would gain."""
    bound: float
    """A bound that is worked out from the prices, so it holds however roughly they were found."""


def require_ok(status: highspy.HighsStatus, action: str) -> None:
    """Raise if HiGHS failed. It only warns of a time limit, or of a tiny coefficient."""
    if status == highspy.HighsStatus.kError:
        raise SatlockError(f"the HiGHS solver failed to {action}")


def set_options(highs: highspy.Highs, **options: bool | float | str) -> None:
    for name, value in options.items():
        require_ok(highs.setOptionValue(name, value), f"set {name} to {value}")


def run_highs(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Run HiGHS, and raise unless it answers, times out, finds no solution or loses precision.

    HiGHS keeps one pool of workers for each calling thread, and refuses to run with another
    count. So the pool is discarded before, for our sake, and after, for its other users'.
    """
    raise_if_stopped()
    highspy.Highs.resetGlobalScheduler(True)
    try:
        ran = highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    status = highs.getModelStatus()
    action = f"solve ({highs.modelStatusToString(status)})"
    require_ok(ran if status in _EXPECTED else highspy.HighsStatus.kError, action)
    return status


def load_highs(program: Program, gain: Floats, *, integer: bool) -> highspy.Highs:
    """Return a quiet, single-threaded HiGHS, set to minimise -gain·x."""
    highs = highspy.Highs()
    set_options(highs, output_flag=False, threads=1)
    if highs_may_poll():
        highs.setCallback(poll_from_highs, None)
        for poll in _POLLS:
            highs.startCallback(poll)
    passed = highs.passModel(
        len(gain),
        len(program.limit),
        len(program.value),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        -gain,
        program.lower,
        program.upper,
        np.full(len(program.limit), -np.inf),
        program.limit,
        program.row_start.astype(np.int32),
        program.column.astype(np.int32),
        program.value,
        (program.integer & integer).astype(np.int32),
    )
    require_ok(passed, "load the program")
    return highs


def relax(
    program: Program,
    gain: Floats,
    seconds: float = np.inf,
    *,
    interior: bool = False,
    crossover: bool = False,
) -> Relaxation | None:
    """Maximise gain·x without integrality, or return None if that is infeasible or too slow.

    The simplex method ends on a vertex. The `interior` one is rougher, but steadier when large.
    `crossover` takes that one too, and then moves from its answer to a vertex.
    """
    if seconds <= 0:
        return None
    highs = load_highs(program, gain, integer=False)
    set_options(highs, time_limit=float(seconds))
    if crossover:
        set_options(highs, solver="ipm", run_crossover="on")
    if interior:
        set_options(highs, solver="ipm", run_crossover="off", ipm_optimality_tolerance=1e-5)
    status = run_highs(highs)
    solution = highs.getSolution()
    rough = interior and status == highspy.HighsModelStatus.kUnknown and solution.dual_valid
    if not (status == highspy.HighsModelStatus.kOptimal or rough):
        return None
    prices = np.maximum(0.0, -np.array(solution.row_dual))
    net = gain - np.bincount(program.column, program.value * prices[program.row], len(gain))
    bound = prices @ program.limit + net @ np.where(net > 0, program.upper, program.lower)
    return Relaxation(np.array(solution.col_value), prices, float(bound))


def solve_again(highs: highspy.Highs, until: float) -> highspy.HighsModelStatus:
    """Solve from the last basis, or afresh if the simplex method loses its precision from there."""
    left_s = until - time.monotonic()
    if left_s <= 0:
        return highspy.HighsModelStatus.kTimeLimit
    set_options(highs, time_limit=highs.getRunTime() + left_s)
    try:
        return run_highs(highs)
    except SatlockError:
        require_ok(highs.clearSolver(), "forget its basis")
        return run_highs(highs)
