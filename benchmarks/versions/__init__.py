"""This tree beside the released commit."""
