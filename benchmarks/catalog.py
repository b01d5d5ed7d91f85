"""Every benchmark. To add one, write its module and give it a line here.

The module's name is the benchmark's, and its docstring's first line is its help. It has
`run(options)`, where `options.data` is a `Data`, and may have `add_options(parser)` for flags.
"""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple


class Benchmark(NamedTuple):
    path: str
    needs_data: bool = True

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2].replace("_", "-")

    @property
    def module(self) -> ModuleType:
        return import_module(f"benchmarks.{self.path}")

    @property
    def summary(self) -> str:
        return self.module.__doc__.splitlines()[0]


BENCHMARKS = [
    Benchmark("service.throughput", needs_data=False),
    Benchmark("service.commands", needs_data=False),
    Benchmark("service.live"),
    Benchmark("service.responsiveness", needs_data=False),
    Benchmark("service.gateway", needs_data=False),
    Benchmark("service.futures", needs_data=False),
    Benchmark("service.backlog"),
    Benchmark("service.million", needs_data=False),
    Benchmark("service.bystanders", needs_data=False),
    Benchmark("service.dependencies", needs_data=False),
    Benchmark("service.shares", needs_data=False),
    Benchmark("service.soak", needs_data=False),
    Benchmark("batches.named"),
    Benchmark("batches.search"),
    Benchmark("batches.lp1"),
    Benchmark("batches.scale"),
    Benchmark("batches.best_known"),
    Benchmark("batches.cp_sat"),
    Benchmark("arrivals.baselines"),
    Benchmark("arrivals.flow"),
    Benchmark("arrivals.shapes"),
    Benchmark("arrivals.logs"),
    Benchmark("arrivals.demands"),
    Benchmark("arrivals.estimates"),
    Benchmark("arrivals.replay"),
    Benchmark("arrivals.planner"),
    Benchmark("pipelines"),
    Benchmark("versions.release"),
]
