"""Explains why work waits. This package reads only SQL, so any coordinator can answer."""
