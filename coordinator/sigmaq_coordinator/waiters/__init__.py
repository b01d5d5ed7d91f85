"""Requests that wait for news of jobs, at next to no cost while there is none."""
