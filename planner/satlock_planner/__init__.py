"""The ground planner: the handover-aware ILP and its certificate."""
