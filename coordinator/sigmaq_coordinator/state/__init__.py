"""The unfinished work and its transitions, free of SQL and Redis, with time passed in."""
