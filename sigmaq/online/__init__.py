"""Scheduling while jobs arrive, shared by the live service and the simulator."""
