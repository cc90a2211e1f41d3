"""Integer solving, by CBC through PuLP or by HiGHS. Both report what they proved, and no more."""

import re
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np
import pulp

from satlock_core.arrays import Floats
from satlock_core.errors import SatlockError
from satlock_core.names import Solver
from satlock_core.solving.goals import hold
from satlock_core.solving.linear_program import (
    Program,
    load_highs,
    require_ok,
    run_highs,
    set_options,
)
from satlock_core.solving.stopping import raise_if_stopped

_LOG_ROUNDING = 1e-3  # CBC prints its bound to three decimals
_SETTLING_S = 5.0
_POLL_S = 0.1
_GRACE_S = 1.0  # for CBC to notice its limit and write its answer


@dataclass(frozen=True, eq=False)
class IntegerResult:
    x: Floats | None
    """The best whole solution found."""
    bound: float
    """The gain that nothing exceeds, which is infinite if the solver proved nothing."""
    timed_out: bool


def solve_integer(
    solver: Solver, program: Program, gain: Floats, start: Floats, seconds: float, gap: float
) -> IntegerResult:
    """Maximise gain·x, from a `start` whose integer variables are feasible."""
    if seconds <= 0:
        return IntegerResult(None, np.inf, timed_out=True)
    free, x = program.lower < program.upper, program.lower.copy()
    settled = float(gain[~free] @ x[~free])
    if not free.any():
        return IntegerResult(x, settled, timed_out=False)
    solve = _cbc if solver == "cbc" else _highs
    outcome = solve(program.reduced(), gain[free], start[free], seconds, gap)
    if outcome.x is not None:
        x[free] = outcome.x
    return IntegerResult(
        None if outcome.x is None else x, settled + outcome.bound, outcome.timed_out
    )


def with_integers_settled(program: Program, gains: Sequence[Floats]) -> Program:
    """Fix the few integers that a given schedule leaves open, at their best for each goal in turn.

    Only a pool that opens above its capacity leaves any.
    """
    undecided = np.flatnonzero(program.integer & (program.lower < program.upper))
    if not len(undecided):
        return program
    x, held = program.lower, program
    for gain in gains:
        found = solve_integer("highs", held, gain, x, _SETTLING_S, 0.0).x
        if found is None:
            break
        x, held = found, hold(held, gain, found)
    return program.fixing(undecided, np.round(x[undecided]))


def _cbc(
    program: Program, gain: Floats, start: Floats, seconds: float, gap: float
) -> IntegerResult:
    """Solve with CBC, through files that PuLP writes and reads.

    CBC is started here, so that it ends on Ctrl-C, and soon after the limit even while it is still
    reading or presolving.
    """
    until = time.monotonic() + seconds
    problem = _pulp_problem(program, gain, start)
    cbc = pulp.COIN_CMD(path=pulp.PULP_CBC_CMD.pulp_cbc_path)
    with tempfile.TemporaryDirectory(prefix="satlock-") as folder:
        model, first, answer = (f"{folder}/{name}" for name in ("ilp.mps", "start.mst", "ilp.sol"))
        variables, *names, _ = problem.writeMPS(model, rename=1)
        cbc.writesol(first, problem, variables, *names)
        seconds = max(0.01, until - time.monotonic())
        command = [cbc.path, model, "-mips", first, "-timeMode", "elapsed", "-sec", str(seconds)]
        command += ["-ratio", str(gap), "-solve", "-printingOptions", "all", "-solution", answer]
        try:
            log = _output_of(command, seconds + _GRACE_S)
            ending, values, *_, status = cbc.readsol_MPS(answer, problem, variables, *names)
        except subprocess.TimeoutExpired:
            return IntegerResult(None, np.inf, timed_out=True)
        except (OSError, IndexError, ValueError, subprocess.CalledProcessError) as error:
            if time.monotonic() >= until:  # it can crash when its time ends during presolve
                return IntegerResult(None, np.inf, timed_out=True)
            raise SatlockError(f"CBC failed ({error}); try --solver highs") from None
    if ending in (pulp.LpStatusUnbounded, pulp.LpStatusUndefined):
        raise SatlockError(f"CBC failed ({pulp.LpStatus[ending]}); try --solver highs")
    # PuLP's plain status says Optimal after a time-out too; this one, the solution's, does not.
    finished = status == pulp.LpSolutionOptimal
    found = finished or status == pulp.LpSolutionIntegerFeasible
    x = np.array([values[variable.name] for variable in variables]) if found else None
    if stated := re.search(r"^Lower bound:\s+(-?[\d.]+)", log, re.MULTILINE):
        bound = _LOG_ROUNDING - float(stated[1])
    elif finished and x is not None:
        # Nodes within the gap of the best solution may have been cut off unexplored.
        bound = float(gain @ x) / (1 - gap) if "integer gap" in log else float(gain @ x)
    else:
        bound = np.inf
    return IntegerResult(x, bound, timed_out=not finished)


def _output_of(command: list[str], timeout_s: float) -> str:
    """Run a solver as `subprocess.run` would, but also end it when solves are told to stop."""
    until = time.monotonic() + timeout_s
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, errors="replace") as solver:
        try:
            while True:
                try:
                    log, _ = solver.communicate(timeout=_POLL_S)
                    break
                except subprocess.TimeoutExpired:
                    if time.monotonic() >= until:
                        raise
                raise_if_stopped()
        finally:
            solver.kill()
            solver.wait()
    if solver.returncode:
        raise subprocess.CalledProcessError(solver.returncode, command)
    return log


def _pulp_problem(program: Program, gain: Floats, start: Floats) -> pulp.LpProblem:
    # CBC drops a warm start when it maximises, so the gain is negated.
    problem = pulp.LpProblem("satlock", pulp.LpMinimize)
    variables = []
    columns = zip(program.lower, program.upper, program.integer, start, strict=True)
    for index, (lower, upper, integer, value) in enumerate(columns):
        kind = pulp.LpInteger if integer else pulp.LpContinuous
        variables.append(problem.add_variable(f"x{index:08}", lower, upper, kind))
        variables[-1].varValue = value
    problem.setObjective(pulp.LpAffineExpression(zip(variables, (-gain).tolist(), strict=True)))
    terms = list(zip((variables[c] for c in program.column), program.value.tolist(), strict=True))
    edges = program.row_start.tolist()
    for row, limit in enumerate(program.limit.tolist()):
        if row_terms := terms[edges[row] : edges[row + 1]]:
            total = pulp.LpAffineExpression(row_terms)
            problem.addConstraint(pulp.LpConstraint(total, pulp.LpConstraintLE, rhs=limit))
    return problem


def _highs(
    program: Program, gain: Floats, start: Floats, seconds: float, gap: float
) -> IntegerResult:
    highs = load_highs(program, gain, integer=True)
    set_options(highs, time_limit=float(seconds), mip_rel_gap=float(gap))
    integers = np.flatnonzero(program.integer).astype(np.int32)
    if len(integers):
        require_ok(highs.setSolution(len(integers), integers, start[integers]), "take a start")
    status = run_highs(highs)
    info = highs.getInfo()
    found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
    finished = status == highspy.HighsModelStatus.kOptimal
    proved = finished or status == highspy.HighsModelStatus.kTimeLimit
    x = np.array(highs.getSolution().col_value) if found else None
    if not len(integers):  # then nothing branches, and the branching's bound is left at 0
        return IntegerResult(
            x, -info.objective_function_value if finished else np.inf, not finished
        )
    return IntegerResult(x, -info.mip_dual_bound if proved else np.inf, timed_out=not finished)
