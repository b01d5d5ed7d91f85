"""A simulation of the service in virtual time, with the same planner and dispatch rule."""
