"""Unfinished work and its estimated durations, kept alike by the service and the simulator."""
