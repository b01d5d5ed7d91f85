"""The columns that `sacct` prints: which are read, and what each may hold."""

import re

from sigmaq.formats.delimited import DELIMITERS, split
from sigmaq.formats.logs.tables.headers import Schema
from sigmaq.formats.logs.tables.readings import Column, Record

COMMAND = "sacct -a -X -P -S START -o JobID,Cluster,Partition,User,Submit,Start,Elapsed,NCPUS,State"
NO_VALUE = {"", "unknown", "none", "invalid", "n/a", "na", "nan", "nat", "<na>"}
CPU_COUNTS = ("alloccpus", "ncpus", "alloctres", "reqcpus")  # in order of preference
OF_JOBS_ONLY = ("partition", "user")  # sacct leaves these empty for a step
OF_STEPS_ONLY = ("ntasks", "maxrss", "maxvmsize", "avecpu")  # and these for a job

_OTHERS = (  # they help to tell a header from a sentence
    "AllocNodes,AveDiskRead,AveDiskWrite,AvePages,AveRSS,AveVMSize,ConsumedEnergy,"
    "DerivedExitCode,GID,MaxDiskRead,MaxDiskWrite,MaxPages,MaxRSSNode,MaxRSSTask,MinCPU,"
    "NNodes,Planned,Priority,ReqMem,ReqNodes,Reserved,Suspended,SystemCPU,Timelimit,TimelimitRaw,"
    "TotalCPU,UserCPU"
)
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


def _read(name: str, form: str, marks: str = "", is_label: bool = False) -> Column:
    pattern = re.compile(form, re.IGNORECASE)
    return Column(name, is_read=True, form=pattern, marks=marks, is_label=is_label)


def _free(name: str, usual: str = "") -> Column:
    return Column(name, is_free=True, usual=re.compile(usual, re.DOTALL) if usual else None)


_COLUMNS = [
    _read("JobID", _ID, marks=","),
    _read("JobIDRaw", _ID),
    _read("Cluster", _LABEL, is_label=True),
    _read("Partition", _LABEL, marks=",", is_label=True),
    _read("QOS", _LABEL, is_label=True),
    _read("User", _LABEL, is_label=True),
    _read("UID", r"[\d.]*"),
    _read("Submit", _MOMENT, marks=" "),
    _read("Start", f"(?:{_MOMENT})?", marks=" "),
    _read("End", f"(?:{_MOMENT})?", marks=" "),
    _read("Elapsed", r"(?:\d+-|\d+ days?,? )?\d+:[\d:.]*\+?|invalid", marks=" "),
    _read("ElapsedRaw", _COUNT),
    _read("CPUTime", _ANY_TIME, marks=" "),
    _read("CPUTimeRaw", _ANY_TIME),
    _read("NCPUS", _COUNT),
    _read("AllocCPUS", _COUNT),
    _read("ReqCPUS", _COUNT),
    _read("AllocTRES", _TRES, marks=","),
    _read("State", r"(?:[a-z_]+(?: by? ?\d*)? ?\+?)?", marks=" "),
    Column("JobName", is_free=True, is_hint=True),
    _free("Constraints", usual=r"[^|\s]+(\|[^|\s]+)*"),
    _free("SubmitLine", usual=r"\S*?(?<![|,;])(sbatch|srun|salloc)\b.*"),
    _free("WorkDir", usual=r"/.*"),
    *map(_free, ["Comment", "AdminComment", "SystemComment", "Extra", "WCKey", "Container"]),
    *map(_free, ["StdIn", "StdOut", "StdErr", "Licenses", "Reservation", "McsLabel"]),
    Column("Account", is_label=True),
    Column("Group", is_label=True),
    Column("Eligible", form=re.compile(f"(?:{_MOMENT})?", re.IGNORECASE), marks=" "),
    Column("ExitCode", form=re.compile(r"(?:\d+:[\d:]+)?")),
    Column("NodeList", form=re.compile(r"[\w.,\[\]+-]*|None [a-z+]+"), marks=", "),
    Column("ReqTRES", form=re.compile(_TRES), marks=","),
    *(Column(name, marks=",") for name in ["ReqGRES", "AllocGRES", "Flags"]),
    *(
        Column(f"TRESUsage{way}{measure}", marks=",")
        for way in ["In", "Out"]
        for measure in ["Ave", "Tot", "Max", "MaxNode", "MaxTask", "Min", "MinNode", "MinTask"]
    ),
    *(Column(name, is_hint=True) for name in OF_STEPS_ONLY),
    *map(Column, _OTHERS.split(",")),
]


def _lacks(keys: set[str]) -> str | None:
    if keys & {"elapsed", "elapsedraw"} or {"start", "end"} <= keys:
        return None
    if keys & {"cputime", "cputimeraw"} and not keys.isdisjoint(CPU_COUNTS):
        return None
    return f"there is no elapsed column. Export with: {COMMAND}"


def _is_step(record: Record) -> bool:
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
            return [*columns[: columns.index("ncpus") + 1], "jobname"]  # releases differ from here
    return None
