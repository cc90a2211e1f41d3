"""The step. The daemon, evaluation, training and replay all call this."""

from satlock_controller.decision.contacts.shared_state import SharedState
from satlock_controller.decision.contacts.state import ContactState
from satlock_controller.decision.model_files import check_policy
from satlock_controller.decision.slots.state import SlotState
from satlock_controller.decision.state import Decision, Network, Observation, State
from satlock_core.names import Policy, Unit
from satlock_core.plan.plan import Plan

_STATES: dict[Unit, type[SlotState | ContactState]] = {"slot": SlotState, "contact": ContactState}


def prepare(plan: Plan, policy: Policy, network: Network | None = None) -> State:
    """Make a plan ready to fly under a policy."""
    check_policy(policy, plan.mission)
    return (SharedState if plan.sharing else _STATES[plan.mission.unit])(plan, policy, network)


def step(state: State, observation: Observation) -> Decision:
    """Decide a slot, and note in `state` where that leaves the satellites."""
    return state.step(observation)
