"""The entry point: python -m benchmarks NAME... [--data FOLDER]"""

import argparse
import sys
from pathlib import Path

from benchmarks.catalog import BENCHMARKS
from benchmarks.data import Data
from benchmarks.report import BenchmarkError

DATA = "the folder that holds workloads/ and data/ (see docs/benchmarks.md)"


def make_parser() -> argparse.ArgumentParser:
    listing = [
        f"  {each.name:<15}{'*' if each.needs_data else ' '} {each.summary}" for each in BENCHMARKS
    ]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="\n".join(["benchmarks (* needs --data):", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = [each.name for each in BENCHMARKS]
    parser.add_argument("names", nargs="+", choices=names, metavar="NAME", help="what to run")
    parser.add_argument("--data", type=lambda path: Data(Path(path)), metavar="FOLDER", help=DATA)
    _add_shared_options(parser.add_argument_group("options of several benchmarks"))
    for each in BENCHMARKS:
        if hasattr(each.module, "add_options"):
            each.module.add_options(parser.add_argument_group(f"options of {each.name}"))
    return parser


def _add_shared_options(group) -> None:
    group.add_argument(
        "--contender",
        action="append",
        metavar="NAME",
        help="run only this one; repeatable (throughput, commands, gateway)",
    )
    group.add_argument(
        "--tasks",
        type=_count,
        metavar="N",
        help="in a run (throughput, commands, gateway, soak, million)",
    )
    group.add_argument(
        "--rounds",
        type=_count,
        default=3,
        metavar="N",
        help="timings of each side, 3 by default (throughput, commands, gateway, release)",
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} must be a whole number, at least 1")
    return int(text)


def main(arguments: list[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_intermixed_args(arguments)
    by_name = {each.name: each for each in BENCHMARKS}
    chosen = [by_name[name] for name in options.names]
    for each in chosen:
        if each.needs_data and options.data is None:
            parser.error(f"{each.name} reads data: give --data FOLDER, {DATA}")
    if options.data and not options.data.folder.is_dir():
        parser.error(f"--data {options.data.folder} is not a folder: give {DATA}")

    status = 0
    for each in chosen:
        try:
            each.module.run(options)
        except BenchmarkError as error:
            print(f"{each.name} failed: {error}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
