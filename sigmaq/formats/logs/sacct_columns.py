"""The columns that `sacct` prints: which are read, and what each may hold."""

import re

from sigmaq.formats.delimited import DELIMITERS, split
from sigmaq.formats.logs.tables.headers import Schema
from sigmaq.formats.logs.tables.readings import LogColumn, Record

COMMAND = "sacct -a -X -P -S START -o JobID,Cluster,Partition,User,Submit,Start,Elapsed,NCPUS,State"
NO_VALUE = {"", "unknown", "none", "invalid", "n/a", "na", "nan", "nat", "<na>"}
CPU_COUNTS = ("alloccpus", "ncpus", "alloctres", "reqcpus")  # in order of preference
OF_JOBS_ONLY = ("partition", "user")  # sacct leaves these empty for a step
OF_STEPS_ONLY = ("ntasks", "maxrss", "maxvmsize", "avecpu")  # sacct leaves these empty for a job

# These columns are never read. Knowing their names helps to tell a header from a sentence.
_OTHERS = (
    "AllocNodes,AveDiskRead,AveDiskWrite,AvePages,AveRSS,AveVMSize,ConsumedEnergy,"
    "DerivedExitCode,GID,MaxDiskRead,MaxDiskWrite,MaxPages,MaxRSSNode,MaxRSSTask,MinCPU,"
    "NNodes,Planned,Priority,ReqMem,ReqNodes,Reserved,Suspended,SystemCPU,Timelimit,TimelimitRaw,"
    "TotalCPU,UserCPU"
)
# The columns that Open XDMoD asks sacct for. Its exports have no header.
_XDMOD = (
    "jobid,jobidraw,cluster,partition,qos,account,group,gid,user,uid,submit,eligible,start,end,"
    "elapsed,exitcode,state,nnodes,ncpus,reqcpus,reqmem,reqtres,alloctres,timelimit,nodelist,jobname"
)
_ID = r"\d+(?:[_+](?:\d*|\[[\d,:%.-]*[\]+]))?(?:\.[\w+]*)?\+?"
_DAY_OR_MONTH = r"(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)"
_MOMENT = (
    r"\d{4}-\d\d-\d\dT[\w:.+-]+|\d+(?:\.\d+)?|unknown|none|"
    rf"(?!.*\dT\d)(?=.*\d[-:/.]\d)(?:{_DAY_OR_MONTH}[a-z]*,? +)*\d[\w:/.+ -]*"
)
_COUNT = r"\d+(?:\.\d+)?[KM]?"
# This form is loose because CPUTime is seldom needed, so a damaged one must not spoil its row.
_ANY_TIME = r"(?:\d.*|invalid)?"
_LABEL = r"[\w.,@$+\\/-]*"
_NO_KEY_TWICE = r"(?!.*(?<![^,])([^,=]+)=.*,\1=)"
_TRES = _NO_KEY_TWICE + r"(?:[\w/:.-]+=[\w.]*(?:,|\+?$))*(?:[\w/:.-]*\+)?"


def _read_column(name: str, form: str, delimiters: str = "", is_label: bool = False) -> LogColumn:
    """Declare a column that the converter reads, whose values match the pattern `form`."""
    pattern = re.compile(form, re.IGNORECASE)
    return LogColumn(name, is_read=True, form=pattern, delimiters=delimiters, is_label=is_label)


def _free_text_column(name: str, usual: str = "") -> LogColumn:
    """Declare a column of free text, whose typical values match the pattern `usual`."""
    return LogColumn(name, is_free=True, usual=re.compile(usual, re.DOTALL) if usual else None)


_COLUMNS = [
    _read_column("JobID", _ID, delimiters=","),
    _read_column("JobIDRaw", _ID),
    _read_column("Cluster", _LABEL, is_label=True),
    _read_column("Partition", _LABEL, delimiters=",", is_label=True),
    _read_column("QOS", _LABEL, is_label=True),
    _read_column("User", _LABEL, is_label=True),
    _read_column("UID", r"[\d.]*"),
    _read_column("Submit", _MOMENT, delimiters=" "),
    _read_column("Start", f"(?:{_MOMENT})?", delimiters=" "),
    _read_column("End", f"(?:{_MOMENT})?", delimiters=" "),
    _read_column("Elapsed", r"(?:\d+-|\d+ days?,? )?\d+:[\d:.]*\+?|invalid", delimiters=" "),
    _read_column("ElapsedRaw", _COUNT),
    _read_column("CPUTime", _ANY_TIME, delimiters=" "),
    _read_column("CPUTimeRaw", _ANY_TIME),
    _read_column("NCPUS", _COUNT),
    _read_column("AllocCPUS", _COUNT),
    _read_column("ReqCPUS", _COUNT),
    _read_column("AllocTRES", _TRES, delimiters=","),
    _read_column("State", r"(?:[a-z_]+(?: by? ?\d*)? ?\+?)?", delimiters=" "),
    LogColumn("JobName", is_free=True, is_hint=True),
    _free_text_column("Constraints", usual=r"[^|\s]+(\|[^|\s]+)*"),
    _free_text_column("SubmitLine", usual=r"\S*?(?<![|,;])(sbatch|srun|salloc)\b.*"),
    _free_text_column("WorkDir", usual=r"/.*"),
    *map(
        _free_text_column,
        ["Comment", "AdminComment", "SystemComment", "Extra", "WCKey", "Container"],
    ),
    *map(_free_text_column, ["StdIn", "StdOut", "StdErr", "Licenses", "Reservation", "McsLabel"]),
    LogColumn("Account", is_label=True),
    LogColumn("Group", is_label=True),
    LogColumn("Eligible", form=re.compile(f"(?:{_MOMENT})?", re.IGNORECASE), delimiters=" "),
    LogColumn("ExitCode", form=re.compile(r"(?:\d+:[\d:]+)?")),
    LogColumn("NodeList", form=re.compile(r"[\w.,\[\]+-]*|None [a-z+]+"), delimiters=", "),
    LogColumn("ReqTRES", form=re.compile(_TRES), delimiters=","),
    *(LogColumn(name, delimiters=",") for name in ["ReqGRES", "AllocGRES", "Flags"]),
    *(
        LogColumn(f"TRESUsage{way}{measure}", delimiters=",")
        for way in ["In", "Out"]
        for measure in ["Ave", "Tot", "Max", "MaxNode", "MaxTask", "Min", "MinNode", "MinTask"]
    ),
    *(LogColumn(name, is_hint=True) for name in OF_STEPS_ONLY),
    *map(LogColumn, _OTHERS.split(",")),
]


def _lacks(keys: set[str]) -> str | None:
    """Say why the columns `keys` cannot give a run time, or return None if they can."""
    if keys & {"elapsed", "elapsedraw"} or {"start", "end"} <= keys:
        return None
    if keys & {"cputime", "cputimeraw"} and not keys.isdisjoint(CPU_COUNTS):
        return None
    return f"there is no elapsed column. Export with: {COMMAND}"


def _is_step(record: Record) -> bool:
    """Whether a record is that of a job step, such as 123.batch.

    pandas writes the job 123 as 123.0, so that form is a step only if it has no partition or user.
    """
    _, _, step = record.get("jobid", "").partition(".")
    return not any(map(record.get, OF_JOBS_ONLY)) if step == "0" else bool(step)


SCHEMA = Schema({column.key: column for column in _COLUMNS}, _lacks, is_certain=_is_step)


def listed_columns(text: str) -> list[str]:
    """The names in a list for `sacct -o`, without their widths."""
    return [name.partition("%")[0] for name in re.split(r"[,\s]+", text.strip(", "))]


def xdmod_columns(line: str) -> list[str] | None:
    """The columns that some release of Open XDMoD asks for, if the line has them."""
    for delimiter in DELIMITERS:
        cells = split(line, delimiter)
        dated = [at for at, cell in enumerate(cells) if re.match(r"\d{4}-\d\d-\d\d[T ]", cell)]
        if len(cells) >= 20 and dated[:1] in ([8], [9], [10]):
            columns = _XDMOD.split(",")
            for added_later in ("qos", "jobidraw")[: columns.index("submit") - dated[0]]:
                columns.remove(added_later)
            # Releases differ in the columns after ncpus, so all those are read as one of free text.
            return [*columns[: columns.index("ncpus") + 1], "jobname"]
    return None
