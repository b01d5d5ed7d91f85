"""Planning a batch, with no server. Times are wall-clock, with the kernels loaded."""
