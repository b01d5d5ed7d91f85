"""What sigmaq achieves and costs. `python -m benchmarks --help` lists the benchmarks."""
