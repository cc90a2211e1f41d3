"""The paper's ILP as it is written, in PuLP and CBC: the baseline for timing the planner."""

import time
from collections import defaultdict

import pulp

from satlock_core.arrays import Floats
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import payoffs


def solve_plainly(
    mission: Mission, sky: Floats, gap: float, limit_s: float
) -> tuple[float, float, bool]:
    """Return the value in bits, the seconds to build and solve, and whether the gap was proven."""
    began = time.perf_counter()
    table, worth = mission.options, payoffs(mission, sky)
    problem = pulp.LpProblem("paper", pulp.LpMaximize)
    by_demand: dict[tuple[int, int], list[pulp.LpVariable]] = defaultdict(list)
    by_satellite: dict[tuple[int, int], dict[int, list[pulp.LpVariable]]] = defaultdict(dict)
    charges, objective = {}, []
    for option in worth.bits.nonzero()[0].tolist():
        slot, demand = int(table.slot[option]), int(table.target[option])
        x = problem.add_variable(f"x{option}", cat=pulp.LpBinary)
        objective.append((x, worth.bits[option] / 1e6))
        by_demand[demand, slot].append(x)
        for side, satellite in enumerate(table.satellites_of(option)):
            by_satellite[satellite, slot].setdefault(demand, []).append(x)
            charges[satellite, slot] = worth.charges[option, side] / 1e6
    for paths in by_demand.values():
        problem += pulp.lpSum(paths) <= 1  # C1
    y: dict[tuple[int, int], dict[int, pulp.LpVariable]] = defaultdict(dict)
    for (satellite, slot), served in by_satellite.items():
        problem += pulp.lpSum(x for paths in served.values() for x in paths) <= 1  # C2
        for demand, paths in served.items():
            used = problem.add_variable(f"y{demand}_{satellite}_{slot}", cat=pulp.LpBinary)  # C4
            problem += used == pulp.lpSum(paths)  # C5
            y[satellite, slot][demand] = used
    for (satellite, slot), now in y.items():
        if before := y.get((satellite, slot - 1)):
            h = problem.add_variable(f"h{satellite}_{slot}", 0, 1)
            objective.append((h, -charges[satellite, slot]))
            for demand, used in now.items():
                others = (other for served, other in before.items() if served != demand)
                problem += h >= used + pulp.lpSum(others) - 1  # C3
    problem.setObjective(pulp.LpAffineExpression(objective))
    path = pulp.PULP_CBC_CMD.pulp_cbc_path
    problem.solve(pulp.COIN_CMD(path=path, msg=False, gapRel=gap, timeLimit=limit_s))
    proven = problem.sol_status == pulp.LpSolutionOptimal
    return 1e6 * problem.objective.value(), time.perf_counter() - began, proven
