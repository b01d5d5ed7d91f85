"""Ordering a backlog while jobs arrive, and forecasting what the order will bring."""
