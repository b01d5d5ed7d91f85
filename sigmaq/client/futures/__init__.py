"""`client.executor()`: calls become jobs, which are sent together and followed together."""
