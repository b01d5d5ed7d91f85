"""The embedded stack of `run` and `up`: Valkey, a coordinator and workers, as child processes."""
