"""Orders and bounds for any problem: jobs may wait for others, and tasks be movable or wide."""
