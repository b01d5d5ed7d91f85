"""`sigmaq submit`."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from sigmaq.errors import InputError
from sigmaq.text.memory import parse_memory
from sigmaq.text.wording import quote
from sigmaq_cli.options import JsonFlag, UrlOption, WaitTimeout, time_option
from sigmaq_cli.remote import command_job
from sigmaq_cli.remote.connection import connect
from sigmaq_cli.remote.spreading import Spread

# Options that describe a job read no variables: a forgotten SIGMAQ_NAME must not change what runs.
_OF_A_COMMAND = "Options of a command's job"
_SPREADING = ("--on", "--any-of", "--count", "--each-line")
_SCRIPT_NAME = re.compile(r".*\.(py|sh|bash|R|jl|pl|js)")
_WORKLOAD_NAME = re.compile(r"-|\S*\.(json|ya?ml|[ct]sv|xlsx)(\.(gz|bz2|xz))?", re.IGNORECASE)


def _option(flag: str, metavar: str | None, help: str, **extra: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=_OF_A_COMMAND, **extra)


def _time(flag: str, help: str) -> Any:
    return time_option(flag, help, rich_help_panel=_OF_A_COMMAND)


Words = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="FILE | -- COMMAND",
        help="A JSON, YAML, CSV or .xlsx workload (- for standard input), or a command.",
    ),
]
On = Annotated[list[str] | None, _option("--on", "CLUSTER=N", "Run N tasks there. Repeatable.")]
AnyOf = Annotated[
    list[str] | None, _option("--any-of", "CLUSTERS", "Where tasks may run: eu,us. Default: all.")
]
Count = Annotated[int | None, _option("--count", None, "Make N tasks. Default: 1.", min=1)]
EachLine = Annotated[
    str | None,
    _option("--each-line", "FILE", "Make a task for each line, its $SIGMAQ_ITEM; - for stdin."),
]
Cpus = Annotated[int | None, _option("--cpus", None, "Machines of one worker for a task.", min=1)]
Memory = Annotated[
    str | None, _option("--memory", "SIZE", "Such as 8G. A task that uses more is killed.")
]
Gpus = Annotated[int | None, _option("--gpus", None, "How many GPUs a task holds.", min=0)]
Name = Annotated[str | None, _option("--name", "TEXT", "The job's name. Default: the command.")]
Weight = Annotated[float | None, _option("--weight", None, "What a second costs it. Default: 1.")]
Duration = Annotated[float | None, _time("--duration", "A task's estimate. Default: learned.")]
Kind = Annotated[str | None, _option("--kind", "LABEL", "A label to learn durations under.")]
Release = Annotated[float | None, _time("--release", "Start no sooner than this from now.")]
Due = Annotated[float | None, _time("--due", "Finishing sooner than this gains nothing.")]
TaskTimeout = Annotated[float | None, _time("--task-timeout", "Kill an attempt after this long.")]
Grace = Annotated[float | None, _time("--grace", "From SIGTERM to SIGKILL. Default: 5s.")]
Retries = Annotated[int | None, _option("--retries", None, "Further attempts for a failed task.")]
Env = Annotated[
    list[str] | None,
    _option("--env", "NAME[=VALUE]", "Set a variable; NAME alone copies it from here. Repeatable."),
]
Cwd = Annotated[Path | None, _option("--cwd", "DIR", "Where tasks run. Default: the worker's.")]
FailFast = Annotated[bool, _option("--fail-fast", None, "Cancel the other tasks if one fails.")]
Inputs = Annotated[
    list[str] | None,
    _option("--input", "NAME=JOB", "Give it a job's results in $SIGMAQ_INPUTS. Repeatable."),
]
Files = Annotated[
    list[str] | None, _option("--file", "PATH", "Send a file or folder along. Repeatable.")
]
After = Annotated[
    list[str] | None,
    typer.Option("--after", metavar="JOBS", help="Start once these have succeeded. Repeatable."),
]
AfterAny = Annotated[
    list[str] | None,
    typer.Option("--after-any", metavar="JOBS", help="Start once these have ended. Repeatable."),
]
NewClusters = Annotated[
    list[str] | None,
    typer.Option("--cluster", metavar="NAME=SIZE", help="Declare a new cluster. Repeatable."),
]
Key = Annotated[
    str | None,
    typer.Option("--idempotency-key", metavar="KEY", help="A repeat with this key adds nothing."),
]
Wait = Annotated[bool, typer.Option("--wait", help="Wait for the end; exit 1 if a job fails.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Predict the finish and the delay to others; add nothing.")
]


def submit(
    context: typer.Context,
    words: Words = None,
    on: On = None,
    any_of: AnyOf = None,
    count: Count = None,
    each_line: EachLine = None,
    cpus: Cpus = None,
    memory: Memory = None,
    gpus: Gpus = None,
    name: Name = None,
    weight: Weight = None,
    duration: Duration = None,
    kind: Kind = None,
    release: Release = None,
    due: Due = None,
    task_timeout: TaskTimeout = None,
    grace: Grace = None,
    retries: Retries = None,
    env: Env = None,
    cwd: Cwd = None,
    fail_fast: FailFast = False,
    inputs: Inputs = None,
    files: Files = None,
    after: After = None,
    after_any: AfterAny = None,
    wait: Wait = False,
    timeout: WaitTimeout = None,
    dry_run: DryRun = False,
    cluster: NewClusters = None,
    idempotency_key: Key = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Submit a workload file, or a command to run at any cluster or at those named.

    A COMMAND of one quoted string is run by the shell. Several words are a program and its
    arguments. In both forms $SIGMAQ_TASK_INDEX and the task's other variables are filled in; put
    them in single quotes, so that your own shell leaves them alone.

    Examples:
      sigmaq submit jobs.yaml --wait
      sigmaq submit --cpus 4 --memory 8G --gpus 1 -- python train.py
      sigmaq submit --each-line urls.txt --any-of eu,us -- curl -O '$SIGMAQ_ITEM'
      sigmaq submit --on eu=10 --on us=4 -- gzip -k 'part-$SIGMAQ_TASK_INDEX'
      sigmaq submit --on eu=2 --weight 5 --dry-run -- 'sort big.txt | uniq -c'
    """
    from sigmaq.client.parcels import with_parcels
    from sigmaq_cli.remote import parents, submitting

    given = _flags_given(context)
    _refuse_conflicts(given)
    if _is_a_command(words or [], context.meta["as_typed"], given):
        job: dict[str, Any] = {
            "name": name,
            "weight": weight,
            "release": release,
            "due": due,
            "files": files,
            "fail_fast": fail_fast,
        }
        task: dict[str, Any] = {
            "duration": duration,
            "kind": kind,
            "retries": retries,
            "timeout": task_timeout,
            "grace": grace,
            "cpus": cpus,
            "gpus": gpus,
            "memory": None if memory is None else parse_memory(memory),
            "inputs": inputs and parents.read_inputs(connect(url), inputs),
            "env": command_job.read_environment(env or []),
            "cwd": cwd and str(cwd.absolute()),
        }
        spread = Spread(on=on or [], any_of=any_of or [], count=count, each_line=each_line)
        body = command_job.workload(words or [], spread, job, task)
        if cluster:
            body["clusters"] = [each.to_dict() for each in _clusters(cluster)]
    else:
        body = _from_file(words or [], cluster or [], given)
    body = with_parcels(body)
    api = connect(url, slow=True)
    parents.add(api, body["jobs"], after=after, after_any=after_any)
    if dry_run:
        submitting.print_preview(api.post("/v1/previews", body, slow=True), as_json)
    else:
        submitting.send(api, body, idempotency_key, wait, timeout, as_json)


def _flags_given(context: typer.Context) -> dict[str, str | None]:
    """The flags on the command line itself, each with its help panel."""
    return {
        param.opts[0]: getattr(param, "rich_help_panel", None)
        for param in context.command.params
        if (source := context.get_parameter_source(param.name or ""))
        and source.name == "COMMANDLINE"
    }


def _refuse_conflicts(given: dict[str, str | None]) -> None:
    if "--timeout" in given and "--wait" not in given:
        raise InputError(
            "--timeout limits how long --wait waits: add --wait or, to limit how long a task may "
            "run, use --task-timeout"
        )
    if "--wait" in given and "--dry-run" in given:
        raise InputError("--dry-run submits nothing to --wait for: keep one")
    if "--count" in given and "--each-line" in given:
        raise InputError("--count and --each-line both say how many tasks there are: keep one")
    if "--on" in given and (others := [flag for flag in _SPREADING[1:] if flag in given]):
        raise InputError(
            f"--on says both where and how many, so it does not go with {others[0]}: for tasks "
            "that may move, name their clusters with --any-of eu,us"
        )


def _is_a_command(words: list[str], as_typed: list[str], given: dict[str, str | None]) -> bool:
    """Return whether the words are a command to run, as opposed to a workload file.

    A `--` alone does not decide it: scripts also put one before a FILE, in case its name starts
    with a dash.
    """
    if given.keys() & _SPREADING:
        return True
    if not words or as_typed[-len(words) - 1 :] != ["--", *words]:
        return False
    if words[1:]:
        return True
    if _WORKLOAD_NAME.fullmatch(words[0]):
        return False
    is_data = os.access(words[0], os.R_OK) and not os.access(words[0], os.X_OK)
    return not is_data or _OF_A_COMMAND in given.values()


def _from_file(words: list[str], clusters: list[str], given: dict[str, str | None]) -> Any:
    from shutil import which

    from sigmaq.formats import load

    how = "to run a command, put -- before it: sigmaq submit -- COMMAND"
    if len(words) != 1:
        raise InputError(f"give one workload FILE or, {how}")
    if not os.access(words[0], os.F_OK) and which(words[0].partition(" ")[0]):
        raise InputError(f"there is no file {quote(words[0])}; {how}")
    if flags := [flag for flag, panel in given.items() if panel == _OF_A_COMMAND]:
        raise InputError(f"{flags[0]} is not for a FILE, which has its own settings; {how}")
    declared = _clusters(clusters)
    try:
        return load(words[0], declared).to_dict()
    except InputError as error:
        if not _SCRIPT_NAME.fullmatch(words[0]):
            raise
        way_out = "To run a script, put -- before it, and make it executable or name its program"
        raise InputError(f"{error}\n{way_out}") from error


def _clusters(texts: list[str]) -> list[Any]:
    from sigmaq.formats import parse_cluster

    return [parse_cluster(text) for text in texts]
