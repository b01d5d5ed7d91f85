"""The `sigmaq` command."""
