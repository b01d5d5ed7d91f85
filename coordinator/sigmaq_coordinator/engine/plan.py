"""What the planner hands to the publisher and the recorder."""

from typing import NamedTuple

from sigmaq.kernels.arrays import Ints
from sigmaq.planning.decision import Decision
from sigmaq_db.open_work import JobRecord

NewBatches = dict[int, list[JobRecord]]


class Plan(NamedTuple):
    decision: Decision
    planned_at: float
    seconds: float
    new_batches: NewBatches  # those that this plan is the first to predict
    survey: "Survey | None" = None  # one that has been finished since the last plan


class Survey(NamedTuple):
    """A plan for all open jobs, which is made only to forecast those that plans leave out."""

    plan: Plan
    left_out: Ints
