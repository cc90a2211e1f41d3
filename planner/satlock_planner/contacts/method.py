"""Planning a mission whose unit is the contact."""

import time

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.settlement import Gains
from satlock_core.pairing.early import paired_early
from satlock_core.solving.effort import Effort
from satlock_planner.bounds import bound_from_targets
from satlock_planner.contacts.formulation import IntervalProgram, formulate
from satlock_planner.contacts.problem import ContactProblem
from satlock_planner.contacts.search import search
from satlock_planner.solution import Progress, Solution, narrator


def solve(
    problem: ContactProblem, effort: Effort, start: Ints, progress: Progress | None
) -> Solution:
    """Return the best contacts found. It ignores `start`, since making its own is quicker."""
    deadline = time.monotonic() + effort.time_limit_s
    mission, intervals = problem.mission, problem.intervals
    form = formulate(problem, intervals.contacts, intervals.bits, problem.counted_from)
    whole = IntervalProgram.of(problem, form)
    found = search(whole, effort, deadline, narrator(progress, form.options))
    bound_bits = min(form.in_bits(found.bound), _bound_without_conflicts(problem, whole))
    schedule = intervals.contacts.at(found.chosen).in_order().rows()
    prices = form.prices(mission, found.prices)
    return Solution(schedule, max(0.0, bound_bits), found.timed_out, prices)


def pairings_for(problem: ContactProblem, chosen: Ints) -> tuple[Pairing, ...]:
    contacts = Contacts.of(chosen)
    return formulate(problem, contacts, problem.yields(contacts), contacts.end).best_pairings()


def completed(problem: ContactProblem, chosen: Ints) -> tuple[Ints, tuple[Pairing, ...]]:
    contacts = Contacts.of(chosen)
    gains = Gains(contacts.end, contacts.satellite, contacts.station, problem.yields(contacts))
    pairings = pairings_for(problem, chosen)
    return chosen, paired_early(problem.mission, problem.opening, gains, pairings)


def _bound_without_conflicts(problem: ContactProblem, whole: IntervalProgram) -> float:
    """Return the bound if every station gets all that each satellite could give to it alone."""
    bits, station = whole.intervals.bits, whole.intervals.contacts.station
    stations = range(len(problem.mission.stations))
    most = [bits[whole.best_path(bits * (station == g))[0]].sum() for g in stations]
    return bound_from_targets(problem.mission, problem.opening, np.array(most))
