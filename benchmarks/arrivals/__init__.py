"""Jobs that keep arriving: flow times in the simulator, and what the planner costs."""
