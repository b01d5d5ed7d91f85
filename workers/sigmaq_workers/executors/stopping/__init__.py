"""Whether a stop signal from outside the worker reached a task, which then has no outcome."""
