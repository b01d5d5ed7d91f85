"""The joins that no foreign key spells out, each named after its two tables."""

from sqlalchemy import and_

from sigmaq_db.models import Action, Attempt, Output, Task

TASK_ACTION = and_(Action.subjob_id == Task.subjob_id, Action.number == Task.action)
TASK_ATTEMPT = and_(Task.subjob_id == Attempt.subjob_id, Task.number == Attempt.task)
ATTEMPT_OUTPUT = and_(
    Output.subjob_id == Attempt.subjob_id,
    Output.task == Attempt.task,
    Output.attempt == Attempt.number,
)
