"""From orders to a machine and a start time for every task.

`list_lpt` and `dispatching` place tasks as workers do. The packer can do better, but only offline.
"""
