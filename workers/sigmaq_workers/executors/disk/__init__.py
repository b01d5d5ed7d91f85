"""The worker's files in TMPDIR, which a cleaner may delete and which may fill their disk."""
