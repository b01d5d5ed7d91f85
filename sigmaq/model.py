"""What users describe: clusters, and jobs with a subjob of tasks at each."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Task(_Model):
    """One task, or `count` alike. With neither `command` nor `call` it is simulated."""

    duration: Seconds | None = None
    count: int = 1
    kind: str | None = None
    command: str | list[str] | None = None
    call: str | None = None
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    env: dict[str, str] = {}
    cwd: str | None = None
    timeout: Seconds | None = None
    retries: int = 0


class Subjob(_Model):
    """A job's tasks at one cluster. A bare number is a simulated task of that duration."""

    cluster: str
    release: Seconds = 0.0
    tasks: list[Seconds | Task]

    @property
    def task_count(self) -> int:
        return sum(task.count if isinstance(task, Task) else 1 for task in self.tasks)

    def durations(self) -> list[float | None]:
        """Each task's stated duration, by task index."""
        stated: list[float | None] = []
        for task in self.tasks:
            stated += [task.duration] * task.count if isinstance(task, Task) else [task]
        return stated

    def kinds(self) -> list[str | None]:
        """The label under which each task's history is kept, by task index."""
        labels: list[str | None] = []
        for task in self.tasks:
            labels += [history_label(task)] * task.count if isinstance(task, Task) else [None]
        return labels


def history_label(task: Task) -> str | None:
    command = " ".join(task.command) if isinstance(task.command, list) else task.command
    return task.kind or task.call or command


class Job(_Model):
    """Work that is done when its slowest subjob is."""

    name: str
    weight: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
    release: Seconds = 0.0
    due: Seconds | None = None
    fail_fast: bool = False
    subjobs: list[Subjob]


class Cluster(_Model):
    """A site, with either `machines` of speed 1 or one speed for each machine."""

    name: str
    machines: int | None = None
    speeds: list[float] | None = None

    @property
    def machine_speeds(self) -> list[float]:
        return self.speeds or [1.0] * (self.machines or 0)


class Workload(_Model):
    """Jobs, and the clusters that they run on."""

    clusters: list[Cluster] = []
    jobs: list[Job]
