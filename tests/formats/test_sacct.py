import csv
import io
import json
from datetime import datetime, timedelta
from random import Random

import pytest

from sigmaq import InputError
from sigmaq.formats.logs import json_stream
from tests.formats.helpers import jobs, said

NINE = "2026-03-02T09:00:00"
LATER = "2026-03-02T09:00:10"
HEADER = ["JobID", "JobName", "Partition", "User", "Submit", "Elapsed", "NCPUS", "State"]
ROWS = [
    ["101", "my fit", "cpu", "ann", NINE, "00:10:00", "1", "COMPLETED"],
    ["101.batch", "batch", "", "", NINE, "00:10:00", "1", "COMPLETED"],
    ["101.0", "python", "", "", NINE, "00:10:00", "1", "COMPLETED"],
    ["102", "größe", "gpu", "bob", LATER, "00:05:00", "2", "CANCELLED by 7"],
]
EXPECTED = {"101": (0, {"cpu": [600]}), "102": (10, {"gpu": [300, 300]})}


def delimited(rows, delimiter="|", end=""):
    return "".join(delimiter.join(row) + end + "\n" for row in rows)


def quoted(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def aligned(rows, widths=(12, 10, 10, 9, 19, 10, 10, 14), dashes=True):
    """As sacct does it: by bytes, with the id to the left, and a + where a value is cut."""
    lines = []
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]] if dashes else rows:
        cells = []
        for value, width in zip(map(str.encode, row), widths, strict=True):
            value = value if len(value) <= width else value[: width - 1] + b"+"
            cells.append(value.rjust(width) if cells else value.ljust(width))
        lines.append(b" ".join(cells).decode() + " \n")
    return "".join(lines)


TABLE = [HEADER, *ROWS]
SAVED = {
    "-P": delimited(TABLE),
    "-p": delimited(TABLE, end="|"),
    **{f"--delimiter {mark}": delimited(TABLE, mark) for mark in [",", ";", "\t", "^|^", "@", " "]},
    "aligned": aligned(TABLE),
    "from a web page": aligned(TABLE).replace(" ", "\xa0"),
    "grep --color": delimited(TABLE).replace("10", "\x1b[01;31m\x1b[K10\x1b[m"),
    "a line break": aligned(TABLE).replace("my fit", "my\nfit"),
    "no dashes": aligned(TABLE, dashes=False),
    "to the left": "".join("".join(f"{cell:21}" for cell in row) + "\n" for row in TABLE),
    "spaces squeezed": "".join(" ".join(filter(None, row)) + "\n" for row in TABLE),
    "all quoted": quoted(TABLE, delimiter="|", quoting=csv.QUOTE_ALL),
    "spreadsheet": "sep=;\nMarch;;\n;;\n" + quoted(TABLE, delimiter=";") + ";;;;;;;\n",
    "terminal": "$ sacct -P -o JobID,Submit,Elapsed\n" + delimited(TABLE),
    "pandas": quoted([["", *HEADER], *([str(n), *row] for n, row in enumerate(ROWS))])
    .replace("-02T", "-02 ")
    .replace(",00:", ",0 days 00:")
    .replace(",2,", ",2.0,"),
    "decimal ids": delimited(TABLE).replace("101|", "101.0|").replace("102|", "102.0|"),
    "overlapping exports": delimited(TABLE[:2]) + delimited(TABLE),
    "exports that differ": delimited(TABLE[:2]) + aligned([HEADER, ROWS[-1]]),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_the_same(converted, form):
    assert jobs(converted(SAVED[form], "sacct")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        delimited(ROWS),
        delimited(ROWS, end="|"),
        delimited(ROWS, ","),
        delimited(ROWS, "^|^"),
        quoted(ROWS, quoting=csv.QUOTE_ALL),
        aligned(ROWS, dashes=False),
    ],
    ids=range(6),
)
def test_no_header(converted, text):
    assert jobs(converted(text, "sacct", columns=",".join(HEADER))) == EXPECTED


@pytest.mark.parametrize("seed", range(60))
def test_free_text_anywhere_may_hold_delimiters_and_line_breaks(converted, seed):
    random = Random(seed)
    delimiter = random.choice("|||,;")
    free = random.sample(["JobName", "Comment", "WorkDir", "AdminComment", "SubmitLine"], 3)
    columns = ["JobID", "Partition", "Submit", "Elapsed", "NCPUS", *free]
    random.shuffle(columns)
    pieces = ["fit", "x y", '"', "#", delimiter, delimiter, "\nz", "\n\nz", "\n#z"]
    rows = [columns]
    for number in range(6):
        row = {"JobID": str(100 + number), "Partition": "cpu", "Submit": NINE}
        row |= {"Elapsed": "00:10:00", "NCPUS": "2"}
        row |= {name: "a" + "".join(random.choices(pieces, k=number % 3 * 2)) for name in free}
        rows.append([row[name] for name in columns])
    text = delimited(rows, delimiter, end=random.choice(["", delimiter]))
    assert jobs(converted(text, "sacct")) == {
        str(100 + number): (0, {"cpu": [600, 600]}) for number in range(6)
    }


def between(left, right, *middles):
    rows = (f"{n}|{middle}|{NINE}|00:10:00|1\n" for n, middle in enumerate(middles))
    return f"JobID|{left}|Partition|{right}|Submit|Elapsed|NCPUS\n" + "".join(rows)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (between("JobName", "Constraints", "a|cpu|", "a|cpu|intel|amd"), "agrees with other rows"),
        (between("JobName", "Constraints", "a|b|cpu|amd", "a|cpu|"), "agrees with other rows"),
        (between("JobName", "Constraints", "a|cpu|intel|amd"), 'the likelier reading, "cpu"'),
        (between("JobName", "SubmitLine", "a|b|cpu|srun c|d"), 'the likelier reading, "cpu"'),
    ],
    ids=range(4),
)
def test_a_row_with_two_readings_is_named(converted, text, told):
    conversion = converted(text, "sacct")
    assert [cluster.name for cluster in conversion.workload.clusters] == ["cpu"]
    assert "Partition is ambiguous" in said(conversion)
    assert told in said(conversion)


def test_a_row_with_two_equal_readings_is_refused(converted):
    text = between("JobName", "Comment", "a|b|c|d", "a|cpu|")
    with pytest.raises(InputError, match=r"line 2: the row is ambiguous.*Partition could be"):
        converted(text, "sacct")
    assert converted(text, "sacct", skip_malformed=True).skipped == {"malformed": 1}


def test_a_column_that_is_not_read_can_settle_a_row(converted):
    text = (
        "JobID|JobName|Account|Partition|Comment|Elapsed\n1|a|lab|cpu||01:00\n2|a|lab|gpu|b|c|01:00"
    )
    assert jobs(converted(text, "sacct"))["2"] == (0, {"gpu": [60]})


def test_a_label_that_may_be_free_text_is_named(converted):
    text = "JobName|JobID|Elapsed|Comment|Partition\na|1|01:00|b|c\nd|cpu\na|2|01:00|b|cpu"
    assert 'Partition is "c", as in no other row' in said(converted(text, "sacct"))


def test_lists_between_commas(converted):
    text = (
        "JobID,NodeList,AllocTRES,Partition,Elapsed\n7_[1,3],n[1,2],billing=9,cpu=2,mem=1G,a,01:00"
    )
    assert jobs(converted(text, "sacct")) == {"7": (0, {"a": [60] * 4})}


def test_a_cut_off_row_is_not_free_text(converted):
    with pytest.raises(InputError, match="line 3: expected 4 fields, but found 2"):
        converted("JobID|Elapsed|NCPUS|JobName\n1|01:00|1|a\n2|01:0", "sacct")


def array_with_steps(column, of_job, of_step, *indices):
    rows = [["JobID", column, "Elapsed"]]
    for index in indices:
        rows.append([f"20000001_{index}", of_job, "10:00"])
        rows += [[f"20000001_{index}.{step}", of_step, "10:00"] for step in ("batch", "extern")]
    return aligned(rows, widths=(12, 10, 10))


@pytest.mark.parametrize(
    "telling", [("Partition", "cpu", ""), ("User", "ann", ""), ("JobIDRaw", "5", "5.batch")]
)
def test_cut_ids_are_told_apart_by_other_columns(converted, telling):
    conversion = converted(array_with_steps(*telling, 9, 10, 100, 1000), "sacct")
    assert [sub.task_count for job in conversion.workload.jobs for sub in job.subjobs] == [4]
    assert conversion.skipped == {"job step": 8}


@pytest.mark.parametrize(("column", "is_sure"), [("JobName", True), ("Account", False)])
def test_cut_ids_with_little_to_go_by(converted, column, is_sure):
    conversion = converted(array_with_steps(column, "fit", "batch", 9, 10), "sacct")
    assert jobs(conversion) == {"20000001": (0, {"default": [600, 600]})}
    assert ("the row is ambiguous" not in said(conversion)) == is_sure


def one_row(**values):
    widths = [max(10, len(name)) for name in values]
    return aligned([list(values), list(values.values())], widths)


def test_cut_values_are_named_or_replaced(converted):
    cut = converted(one_row(Partition="compute-himem", Elapsed="10-13:27:06"), "sacct")
    assert jobs(cut) == {"j3": (0, {"compute-h+": [912_420]})}
    assert 'Partition names such as "compute-h+" look cut short' in said(cut)
    assert "Elapsed is cut short" in said(cut)
    exact = one_row(Start="100", End="912526", Elapsed="10-13:27:06", AllocTRES="cpu=2,mem=1G")
    assert jobs(converted(exact, "sacct")) == {"j3": (0, {"default": [912_426] * 2})}
    for values in ({"AllocTRES": "billing=8,cpu=8"}, {"Submit": NINE}, {"JobID": "7_[1-3,5-99]"}):
        with pytest.raises(InputError, match="cut short"):
            converted(one_row(Elapsed="10:00", **values), "sacct")


def test_missing_columns_are_named(converted):
    conversion = converted("JobID|AllocCPUS|Elapsed\n1|2|10:00\n2|1|05:00", "sacct")
    assert jobs(conversion) == {"1": (0, {"default": [600, 600]}), "2": (0, {"default": [300]})}
    assert "each job is released at time 0" in said(conversion)
    conversion = converted(delimited([row[2:] for row in TABLE]), "sacct")
    assert list(jobs(conversion).values()) == list(EXPECTED.values())
    assert "there is no JobID column" in said(conversion)


def test_counts_from_a_spreadsheet(converted):
    def read(cpus, job=1):
        return converted(f"JobID;ElapsedRaw;NCPUS\n{job};3.600;{cpus}", "sacct")

    for cpus in ("1.024", "1,024", "1 024", "1K", "1024.0"):
        assert jobs(read(cpus)) == {"1": (0, {"default": [3600] * 1024})}
    assert "line 2: there is no NCPUS" in said(read("NaN"))
    for cpus in ("2.000", "1.5"):
        with pytest.raises(InputError, match="line 2: ncpus is"):
            read(cpus)
    with pytest.raises(InputError, match='JobID is "#REF!"'):
        read(1, job="#REF!")


def test_each_run_of_a_requeued_job_counts(converted):
    text = f"JobID|Submit|Elapsed|State\n7|{NINE}|00:05|REQUEUED\n7|{LATER}|01:00|COMPLETED"
    conversion = converted(text, "sacct")
    assert jobs(conversion) == {"7": (0, {"default": [5]}), "7~2": (10, {"default": [60]})}
    assert "as after a requeue" in said(conversion)


def dated(time_format, *days):
    moments = (datetime(2026, 3, 2, 13) + timedelta(days=day, minutes=day) for day in days)
    rows = (f"{n}|{moment:{time_format}}|01:00\n" for n, moment in enumerate(moments))
    return "JobID|Submit|Elapsed\n" + "".join(rows)


def releases(conversion):
    return [job.release / (86_400 + 60) for job in conversion.workload.jobs]


@pytest.mark.parametrize(
    "time_format",
    [
        "%Y-%m-%d %H:%M",
        "%Y/%m/%d-%H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%d %b %Y %H:%M CET",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
    ],
)
def test_time_formats(converted, time_format):
    assert releases(converted(dated(time_format, 0, 1, 20), "sacct")) == [0, 1, 20]


@pytest.mark.parametrize("time_format", ["%d/%m/%Y %H:%M", "%y/%m/%d %H:%M", "%d %b %H:%M"])
def test_a_date_is_never_guessed(converted, time_format):
    text = dated(time_format, 0, 1)
    with pytest.raises(InputError, match="--time-format"):
        converted(text, "sacct")
    assert releases(converted(text, "sacct", time_format=time_format)) == [0, 1]


def test_one_day_needs_no_order(converted):
    assert releases(converted(dated("%d/%m/%Y %H:%M", 0, 0), "sacct")) == [0, 0]


def json_jobs(recent):
    def number(value):
        return (
            {"set": value is not None, "infinite": False, "number": value or 0} if recent else value
        )

    def job(own, state="COMPLETED", start=20, array=0, index=None, het=0, offset=None):
        return {
            "job_id": own,
            "name": '"jobs": [',
            "cluster": "a",
            "partition": "cpu",
            "array": {"job_id": array, "task_id": number(index)},
            "het": {"job_id": het, "job_offset": number(offset)},
            "state": {"current": [state] if recent else state, "reason": "None"},
            "time": {"submission": number(own), "start": number(start), "elapsed": 60},
            "required": {"CPUs": 1},
            "tres": {"allocated": [{"type": "mem", "count": 9}, {"type": "cpu", "count": 2}]},
            "steps": [{"time": {"elapsed": 60}}],
        }

    return [
        job(1),
        job(3, array=2, index=0),
        job(2, array=2, index=1),
        job(4, het=4, offset=0),
        job(5, het=4, offset=1),
        job(6, state="RUNNING"),
        job(7, state="CANCELLED", start=0),
    ]


JSON_FORMS = {
    "pretty": lambda listed: json.dumps({"meta": {}, "jobs": listed, "errors": []}, indent=2),
    "compact": lambda listed: json.dumps({"jobs": listed}),
    "joined": lambda listed: json.dumps({"jobs": listed[:2]}) + json.dumps({"jobs": listed[1:]}),
    "a list": json.dumps,
    "lines": lambda listed: "\n".join(map(json.dumps, listed)),
}


@pytest.mark.parametrize("form", JSON_FORMS)
@pytest.mark.parametrize("recent", [False, True])
def test_json(converted, refusal, recent, form):
    text = JSON_FORMS[form](json_jobs(recent))
    conversion = converted(text, "sacct")
    assert jobs(conversion) == {
        "1": (0, {"a/cpu": [60] * 2}),
        "2": (1, {"a/cpu": [60] * 4}),
        "4": (3, {"a/cpu": [60] * 4}),
    }
    assert conversion.skipped["still running"] == conversion.skipped["never started"] == 1
    assert "--from sacct" in refusal(text)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_json_may_be_cut_into_pieces_anywhere(monkeypatch, size):
    monkeypatch.setattr(json_stream, "_CHUNK", 1)
    values = [*json_jobs(recent=True), 10**30, "\u00e9" * 99, True]
    text = json.dumps(values)
    stream = json_stream.JsonStream(text[at : at + size] for at in range(0, len(text), size))
    assert [stream.value() for _ in stream.entries("[]")] == values


def test_json_may_be_one_line_of_any_length(converted):
    listed = [job | {"script": "x" * 2**21} for job in json_jobs(recent=True)]
    assert list(jobs(converted(json.dumps({"jobs": listed}), "sacct"))) == ["1", "2", "4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"jobs": [\n{"job_id": 1, "time": {"elapsed": 5}},\n{"job', "line 3: invalid JSON"),
        ('{"jobs": [\n{"job_id": 1, "job_state": "RUNNING"}]}', "line 2: expected a job with"),
        ('{"jobs": []}', "no row holds work"),
    ],
)
def test_faulty_json(converted, text, message):
    with pytest.raises(InputError, match=message):
        converted(text, "sacct")


@pytest.mark.parametrize("flag", ["REQUEUED", "RESIZING"])
def test_json_keeps_a_run_that_was_interrupted(converted, flag):
    ran = {"job_id": 1, "state": {"current": ["PENDING", flag]}, "time": {"elapsed": 5}}
    waits = {"job_id": 2, "state": {"current": ["PENDING"]}, "time": {"elapsed": 0}}
    conversion = converted(json.dumps({"jobs": [ran, waits]}), "sacct")
    assert jobs(conversion) == {"1": (0, {"default": [5]})}
    assert conversion.skipped == {"never started": 1}


def test_usage_tells_steps_where_there_is_no_id(converted):
    header = ["Elapsed", "NCPUS", "NTasks", "TotalCPU", "AveRSS", "MinCPU"]
    job = ["00:00:09", "2", "", "00:07.100", "", ""]
    step = ["00:00:08", "2", "1", "00:07.100", "90K", "00:00:07"]
    conversion = converted(aligned([header, job, step, step], widths=[10] * 6), "sacct")
    assert list(jobs(conversion).values()) == [(0, {"default": [9, 9]})]
    assert len(jobs(converted(delimited([header, step, step]), "sacct"))) == 2


@pytest.mark.parametrize(
    ("columns", "values", "tasks", "note"),
    [
        ("Elapsed|CPUTime", "00:10:00|00:40:00", [600] * 4, None),
        ("ElapsedRaw|CPUTimeRAW", "600|1800", [600] * 3, None),
        ("CPUTime|Elapsed", "2-00:00:00|1-00:00:00", [86_400] * 2, None),
        ("Start|End|CPUTime", f"{NINE}|{LATER}|00:00:20", [10] * 2, None),
        ("Elapsed|CPUTime", "5-00:00:09|10-00:00:+", [432_009] * 2, "cut short"),
        ("Elapsed|CPUTime", "00:10:00|00:22:00", [600] * 2, "rounded"),
        ("Elapsed|CPUTime|NCPUS", "00:10:00|0.0277|2", [600] * 2, None),
        ("NCPUS|CPUTime", "4|00:40:00", [600] * 4, None),
        ("Elapsed|CPUTime", "00:10:00|", [600], "counts as one CPU"),
    ],
)
def test_cputime_gives_the_cpus_or_the_length(converted, columns, values, tasks, note):
    conversion = converted(f"JobID|Submit|{columns}\n7|{NINE}|{values}\n", "sacct")
    assert jobs(conversion) == {"7": (0, {"default": tasks})}
    doubts = [each for each in conversion.notes if each.startswith("line 2")]
    assert [note in each for each in doubts] == ([True] if note else [])
