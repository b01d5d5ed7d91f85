"""Placing a general problem's tasks offline, where a machine may stay idle for what is to come."""
