"""Offline scheduling: orderings, placement, bounds and search."""
