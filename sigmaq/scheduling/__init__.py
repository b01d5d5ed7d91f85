"""The solver for one batch of jobs. `solve.py` is its entry point, and `api.py` its public face."""
