import argparse
from importlib import import_module
from pathlib import Path

PARTS = ["throughput", "responsiveness", "backlog", "live", "soak"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.service")
    parser.add_argument("data", type=Path, help="the folder that holds workloads/")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; repeatable")
    parser.add_argument("--plot", type=Path, help="draw the throughput chart to this file")
    parser.add_argument("--seed", type=int, default=0, help="of the soak's work and faults")
    parser.add_argument("--postgres", action="store_true", help="soak on PostgreSQL")
    arguments = parser.parse_args()
    for part in arguments.only or PARTS:
        import_module(f"benchmarks.service.{part}").run(arguments)
