"""Running one attempt: simulated, as a command, or as a Python callable."""
