"""`python -m sigmaq.precompile` compiles every kernel into numba's cache, for an image's build."""

from sigmaq.planning.warming import warm_up_for_anything
from sigmaq.scheduling.api import prepare
from sigmaq.scheduling.policy import ALGORITHMS, Policy
from sigmaq.scheduling.warming import load_lp


def compile_all() -> None:
    for algorithm in ALGORITHMS:
        warm_up_for_anything(Policy(algorithm))
        prepare(algorithm)
        prepare(algorithm, pipelines=True)
        prepare(algorithm, demands=True)
    for demands in (False, True):
        load_lp(pipelines=True, demands=demands)


if __name__ == "__main__":
    compile_all()
