"""Talking to a coordinator."""
