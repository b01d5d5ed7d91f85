"""What all compiled code shares: array types and helpers, and the way to compile a function."""
