"""Scheduling where jobs wait for others, or tasks are movable or wide."""
