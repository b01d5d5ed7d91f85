"""The solver's input and output as flat arrays, and the conversion from a workload."""
