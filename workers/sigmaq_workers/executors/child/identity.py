"""The variables that tell a task which one it is."""

# Their values travel as a tuple in this order, and become text only where they have changed.
NAMES = (
    "SIGMAQ_JOB_ID",
    "SIGMAQ_JOB_NAME",
    "SIGMAQ_CLUSTER",
    "SIGMAQ_MACHINE",
    "SIGMAQ_SLOT",
    "SIGMAQ_TASK_INDEX",
    "SIGMAQ_TASK_COUNT",
    "SIGMAQ_ATTEMPT",
)
# This variable holds the number of CPUs that the task may use.
THREADS = "OMP_NUM_THREADS"
Identity = tuple[int, str, str, int, int, int, int, int]


def as_variables(identity: Identity) -> dict[str, str]:
    return dict(zip(NAMES, map(str, identity), strict=True))
