import subprocess
import sys

import pytest

from sigmaq.formats import load

CLEAN = """job,cluster,duration,weight,due,count,command
a,eu,1234.5,1.5,10m,,
b,eu,,,,2,"echo ""x"", y"
a,us,0.25,,600,1,
a,eu,3,1.5,,,
"""
EXPECTED = [
    {
        "name": "a",
        "weight": 1.5,
        "due": 600,
        "subjobs": [
            {"cluster": "eu", "tasks": [1234.5, 3]},
            {"cluster": "us", "tasks": [{"duration": 0.25}]},
        ],
    },
    {
        "name": "b",
        "subjobs": [{"cluster": "eu", "tasks": [{"count": 2, "command": 'echo "x", y'}]}],
    },
]
HEADER, ROWS = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("; y", ", y")
FORMS = {
    "clean": CLEAN,
    "header case": HEADER.title().replace(",", " , ") + "\n" + ROWS,
    "title": "Work by job, cluster, duration\n# job,cluster,duration\n,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "comment": CLEAN + "# the end\n",
    "joined": CLEAN + HEADER,
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "remarks": "".join(f"{line},#owner,notes\n" for line in CLEAN.splitlines()),
    "short rows": CLEAN.replace(",,\n", "\n"),
    "tabs": CLEAN.replace(",", "\t").replace("\t y", ", y"),
    "decimal commas": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_the_same(save, form):
    assert load(save(FORMS[form])).to_dict()["jobs"] == EXPECTED


@pytest.mark.parametrize(
    ("delimiter", "cells", "durations"),
    [
        (",", ["1.234"], [1.234]),
        (";", ["1,234"], [1.234]),
        (";", ["1.234", "0,5"], [1234, 0.5]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (",", ['"1,234"', "0.5"], [1234, 0.5]),
        (";", ["1,5h", "1,5E+02"], [5400, 150]),
    ],
)
def test_a_files_other_numbers_settle_its_decimal_mark(save, delimiter, cells, durations):
    rows = [["job", "cluster", "duration"], *(["a", "eu", cell] for cell in cells)]
    workload = load(save("\n".join(map(delimiter.join, rows))))
    assert workload.jobs[0].subjobs[0].tasks == durations


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("id,job,cluster,duration,account,date\n1,a,eu,45,x,y", '"id", "account", "date"'),
        (",job,cluster,duration\n0,a,eu,45", "the unnamed one at the start"),
        ("Unnamed: 0,job,cluster,duration\n0,a,eu,45", '"Unnamed: 0"'),
        ("Job ID,Job Name,Cluster,Duration\n7,a,eu,45", '"Job ID"'),
        (",job,cluster,duration,notes\n,a,eu,45,x", None),
    ],
)
def test_other_columns_are_ignored_and_named(save, caplog, text, note):
    path = save(text)
    assert load(path).to_dict()["jobs"] == [
        {"name": "a", "subjobs": [{"cluster": "eu", "tasks": [45]}]}
    ]
    assert caplog.messages == ([f"{path}: ignored columns: {note}"] if note else [])


def test_the_command_line_names_ignored_columns_in_one_line(save):
    path = save("job,cluster,duration,owner\na,eu,1,x")
    stop_before_planning = ["--cluster", "eu=1", "--cluster", "eu=2"]
    command = [sys.executable, "-m", "sigmaq_cli", "plan", path, *stop_before_planning]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stderr.splitlines()[0] == f'{path}: ignored columns: "owner"'


@pytest.mark.parametrize(
    ("header", "cell", "seconds"),
    [
        ("Job Name,Cluster,Duration (min)", "45", 2700),
        ("job_name,cluster_name,duration_hours", "1.5", 5400),
        ("JobName,Cluster ID,Estimated duration [ms]", "250", 0.25),
        ("job,cluster,Task duration in days", "1", 86_400),
        ("job,cluster,duration (min)", "45s", 45),
        ("job,cluster,duration (hh:mm:ss)", "0:01:30", 90),
    ],
)
def test_headers_in_words_and_with_units(save, header, cell, seconds):
    job = load(save(f"{header}\na,eu,{cell}")).jobs[0]
    assert (job.name, job.subjobs[0].cluster, job.subjobs[0].tasks) == ("a", "eu", [seconds])


def test_a_tasks_times(save):
    text = "job,cluster,command,timeout,grace\na,eu,ls,5m,30s"
    task = load(save(text)).jobs[0].subjobs[0].tasks[0]
    assert (task.timeout, task.grace) == (300, 30)


def test_a_later_release_holds_for_its_cluster(save):
    job = load(save("job,cluster,duration,release\na,eu,1,9\na,us,1,5\na,ap,1,\n")).jobs[0]
    assert (job.release, [subjob.release for subjob in job.subjobs]) == (5, [9, 0, 0])


def test_accents_do_not_split_a_job(save):
    assert len(load(save("job,cluster,duration\né,eu,1\ne\u0301,eu,2")).jobs) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("job;cluster;duration\na;eu;1.234", "could mark thousands or decimals: write 1234 or"),
        ("job;cluster;duration;count\na;eu;1;1,000", 'count is "1,000", but'),
        ("job,cluster,duration\na,eu,1,5", "line 2: a cell has no column"),
        ("job,cluster,duration\n\na,eu,-1", 'line 3: job "a": duration is "-1", but must be from'),
        ("job,cluster,duration\na,eu,1.2.3", 'duration is "1.2.3"'),
        ("job,cluster,duration\na,eu,1\n,eu,2", "line 3: the job is empty"),
        ("job,cluster,duration\na,eu,1\na,eu,", 'line 3: job "a", cluster "eu": the task needs'),
        ("job,cluster,duration,weight\na,eu,1,\na,us,1,-2", 'line 3: job "a": weight is -2'),
        ("job,cluster,duration,weight\na,eu,1,2\na,us,1,3", "but line 2 says 2"),
        ("job,cluster,duration,release\na,eu,1,2\na,eu,1,3", "one release at each cluster"),
        ('job,cluster,command,count\na,eu,"x\ny",1\na,eu,z,0', 'line 4: job "a", cluster "eu": c'),
        ('job,cluster,command\na,eu,"x\nb,eu,y', "line 2: a quote is not closed"),
        ("job,cluster,duraton\na,eu,1", 'unknown column "duraton": did you mean "duration"?'),
        ("job,cluster,duration,Duration\na,eu,1,2", 'the column "duration" is repeated'),
        ("job,cluster,duration,wieght\na,eu,1,2", 'did you mean "weight"?'),
        ("job,cluster,duration,cmd\na,eu,1,ls", 'did you mean "command"?'),
        ("job,cluster,duration,deu\na,eu,1,2", 'did you mean "due"?'),
        ("job,cluster,command,env\na,eu,ls,A=1", 'CSV has no column "env"'),
        ("job,cluster,duration (weeks)\na,eu,1", "the unit of the column"),
        ("job,cluster,duration (s),duration (h)\na,eu,1,1", "is repeated"),
        ("job,cluster,length\na,eu,1", 'ignored columns: "length"'),
        ("job,cluster,duration,\na,eu,1,5", "line 2: a cell has no column"),
        ("job,duration\na,1", 'lacks the column "cluster"'),
        ("job,cluster,duration\n", "no rows follow"),
        ("a,eu,1\n", "there is no header"),
    ],
    ids=range(25),
)
def test_refusals(refusal, text, message):
    assert message in refusal(text, "jobs.csv")


@pytest.mark.parametrize(
    "other", ["Index a", "INDEX A", "index  a", "index_a", "index-a", "index\xa0a", "in\u200bdex a"]
)
def test_names_that_nearly_match_stay_apart_and_draw_a_warning(save, caplog, other):
    workload = load(save(f"job,cluster,duration\nindex a,eu,1\n{other},eu,2\nindex b,eu,3"))
    assert [job.name for job in workload.jobs] == ["index a", other, "index b"]
    (warning,) = caplog.messages
    assert '"index a" and' in warning and "nearly match, and are read as two jobs" in warning


def test_clusters_that_nearly_match_draw_one_too_but_distinct_names_do_not(save, caplog):
    load(save("job,cluster,duration\nx-1-2,eu,1\nx-12,EU,2\nx--12,us,3\nx-12,Us,3"))
    (warning,) = caplog.messages
    assert '"EU" and "eu" nearly match, like 1 other pair, and are read as two clusters' in warning
