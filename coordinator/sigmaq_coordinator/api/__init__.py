"""The HTTP API. It reads and writes SQL alone, so any coordinator can serve it."""
