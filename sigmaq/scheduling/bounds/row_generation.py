"""LP1 solved exactly with PuLP and HiGHS, by adding the rows that the oracle finds violated."""

from typing import Any, NamedTuple

import numpy as np
import pulp

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.bounds.bracket import Bracket
from sigmaq.scheduling.bounds.dual import smith
from sigmaq.scheduling.bounds.oracle import chains, made_feasible, shortfall
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures

TOLERANCE = 1e-9  # A row may be violated by this share of its right-hand side.
ROWS_PER_CHAIN = 8  # More rows for a cluster in one round would cost more time than they save.
ROUND_STEPS = 50_000  # A round costs this many steps, besides those for the rows' entries.
NEARLY_TIGHT = 0.98
# Trial points lie these shares of the way from a feasible point to the solver's.
REACHES = (0.02, 0.1, 0.3, 1.0)


class _Row(NamedTuple):
    subjobs: Ints
    needed: float


def solve_rows(instance: Instance, measures: Measures, near: Bracket, budget: Budget) -> Bracket:
    """Close a bracket that is `near` the optimum, or narrow it as far as the budget allows.

    Both bounds are recomputed from HiGHS's solutions, so that its tolerances cannot falsify them.
    """
    program = _Program(instance, measures, near)
    program.add(near.point, NEARLY_TIGHT, len(instance.job))
    inner, prices = near.point, None
    while not budget.exhausted and (solution := program.solve(budget)):
        outer, prices = solution
        # The solver's point jumps between distant corners. Rows that are violated near a feasible
        # point
        # make it converge in far fewer rounds.
        for reach in REACHES:
            trial = inner + reach * (outer - inner)
            if program.add(trial, 1 + TOLERANCE, ROWS_PER_CHAIN):
                break
            inner = trial
        else:
            break
    if prices is None:
        return near
    point = made_feasible(instance, measures, inner)
    lower = _proven(instance, measures, program.rows, prices)
    return near.tightened(Bracket(lower, float(instance.weight @ point), point))


class _Program:
    """The rows found so far. Variables and rows are scaled to about 1, whatever the magnitudes."""

    def __init__(self, instance: Instance, measures: Measures, near: Bracket) -> None:
        self._instance, self._measures = instance, measures
        self._unit = np.where(near.point > 0, near.point, 1.0)
        # This unit lifts light jobs' costs above the solver's tolerance.
        self._cost_unit = near.upper / 1e4
        self.rows: list[_Row] = []
        self._known: set[bytes] = set()
        self._entries = 0
        self._highs = self._state_problem()

    def _state_problem(self) -> Any:
        """Solve with the floors alone. Later rows go to the same solver, which keeps its basis."""
        problem = pulp.LpProblem("LP1", pulp.LpMinimize)
        floors = (self._measures.floor / self._unit).tolist()
        costs = (self._instance.weight * self._unit / self._cost_unit).tolist()
        # Padded names keep the columns in the jobs' order.
        ends = [problem.add_variable(f"C{job:07}", floor) for job, floor in enumerate(floors)]
        problem += pulp.lpSum(max(cost, 1e-30) * end for cost, end in zip(costs, ends, strict=True))
        problem.solve(pulp.HiGHS(msg=False, primal_feasibility_tolerance=TOLERANCE))
        return problem.solverModel

    def add(self, point: Floats, threshold: float, most: int) -> bool:
        """Add new rows on which `point` falls short by more than `threshold`, the worst first."""
        before = len(self.rows)
        for chain in chains(self._instance, self._measures, point):
            short = shortfall(chain)
            padded = np.concatenate(([0.0], short, [0.0]))
            peaks = np.flatnonzero(
                (short > threshold) & (short >= np.maximum(padded[:-2], padded[2:]))
            )
            for last in peaks[(-short[peaks]).argsort()[:most]]:
                self._add_row(_Row(np.sort(chain.subjobs[: last + 1]), chain.needed[last]))
        return len(self.rows) > before

    def _add_row(self, row: _Row) -> None:
        if row.needed > 0 and row.subjobs.tobytes() not in self._known:
            jobs = self._instance.job[row.subjobs]
            values = self._measures.load[row.subjobs] * self._unit[jobs] / row.needed
            self._known.add(row.subjobs.tobytes())
            self._highs.addRow(1.0, np.inf, len(jobs), jobs.astype(np.int32), values)
            self.rows.append(row)
            self._entries += len(jobs)

    def solve(self, budget: Budget) -> tuple[Floats, Floats] | None:
        """Return the optimal point and the rows' dual prices, or None if the solver gave up."""
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + budget.seconds_left)
        highs.run()
        budget.spend(ROUND_STEPS + 10 * self._entries)
        if highs.getModelStatus().name != "kOptimal":
            return None
        solution = highs.getSolution()
        return solution.col_value * self._unit, np.array(solution.row_dual) * self._cost_unit


def _proven(instance: Instance, measures: Measures, rows: list[_Row], prices: Floats) -> float:
    """Split each job's weight according to the rows' prices, and return that split's bound."""
    share, weight = np.zeros(len(instance.job)), instance.weight
    # Rows added after the last solve have no price.
    for row, price in zip(rows, prices, strict=False):
        if price > 0:
            share[row.subjobs] += price * measures.load[row.subjobs] / row.needed
    used = np.bincount(instance.job, share, len(weight))
    share *= np.divide(weight, used, out=np.ones_like(weight), where=used > weight)[instance.job]
    rest = np.maximum(weight - used, 0)
    return smith(instance, measures, share)[0] + float(rest @ measures.floor)
