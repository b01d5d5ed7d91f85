import gzip
import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from sigmaq import Cluster, InputError
from sigmaq.formats import load, parse_workload
from sigmaq.formats.logs.catalogue import FORMATS
from tests.formats.helpers import jobs, machines, said


def swf_row(job, submit, seconds, cpus, user=1, partition=1, wait=-1, status=1):
    fields = [job, submit, wait, seconds, cpus, -1, -1, -1, -1, -1, status, user, 1, -1, 7]
    return " ".join(map(str, [*fields, partition, -1, -1])) + "\n"


SWF = (
    "; MaxProcs: 64\n; Partition: 1 north\n; Partition: 2 south  \n\n"
    + swf_row(1, 100, 40, 4)
    + swf_row(2, 130, 8.5, 1, partition=2)
    + swf_row(3, 200, 80, 2)
    + swf_row(4, 200, -1, 2)
    + swf_row(5, 200, 0, 2)
    + swf_row(6, 200, 5, -1)
    + swf_row(3, 200, 5, 2, status=2)
)
SACCT = """JobID|JobName|Partition|User|Submit|Start|Elapsed|NCPUS|State
10|a|b|gpu|u1|2026-01-01T00:00:00|2026-01-01T00:00:05|1-00:00:01|2|COMPLETED
10.batch|batch|||2026-01-01T00:00:05|2026-01-01T00:00:05|1-00:00:01|2|COMPLETED
11_1|c|cpu|u2|2026-01-01T00:01:00|2026-01-01T00:01:00|01:30|1|FAILED
11_[2-6:2,9%2]|c|cpu|u2|2026-01-01T00:01:00|2026-01-01T00:05:00|00:00:10|1|COMPLETED
12+0|d|gpu|u1|2026-01-01T00:02:00|2026-01-01T00:02:00|00:00:07|1|CANCELLED by 5
12+1|d|cpu|u1|2026-01-01T00:02:00|2026-01-01T00:02:00|00:00:07|3|CANCELLED by 5
13|e|cpu,gpu|u1|2026-01-01T00:03:00|None|00:00:00|1|CANCELLED by 5
14|f|cpu|u1|2026-01-01T00:03:00|2026-01-01T00:03:00|00:09:00|1|RUNNING
"""
XDMOD = (
    "7|7|c1|short|qos|a|g|1|u|2|2026-01-01T00:00:00|2026-01-01T00:00:00|2026-01-01T00:00:09|"
    "2026-01-01T00:01:09|00:01:00|0:0|COMPLETED|1|2|2|1G|cpu=2|cpu=2|01:00:00|n1|x|y\n"
)
EAGLE = "50 3 2  1 2 3e0\n60.5 0 0\n150 1 74 74\n"
COFLOW = "4 2\n1 0 1 3 2 0:128.0 3:64\n2 1500 2 0 1 1 1:256\n"


def test_swf(converted):
    conversion = converted(gzip.compress(b"; Caf\xe9\r\n" + SWF.encode()), "swf")
    assert jobs(conversion) == {
        "1": (0, {"north": [40] * 4, "south": [8.5]}),
        "3": (100, {"north": [80, 80]}),
    }
    assert machines(conversion) == {"north": 4, "south": 1}  # 320 s of work in 100 s, at 0.8
    assert conversion.skipped == {
        "unknown run time": 1,
        "zero run time": 1,
        "unknown processor count": 1,
        "part of a preempted job": 1,
    }


def test_swf_mappings(converted):
    assert list(jobs(converted(SWF, "swf", batch_window=0))) == ["1", "2", "3"]
    assert list(jobs(converted(SWF, "swf", batch_window=0, max_jobs=2))) == ["1", "2"]
    assert machines(converted(SWF, "swf", site_by="queue")) == {"queue-7": 64}
    assert machines(converted(SWF, "swf", site_by="none", load=1.7)) == {"default": 2}
    south = [Cluster(name="south", machines=9)]
    assert machines(converted(SWF, "swf", machines=3, clusters=south)) == {"north": 3, "south": 9}
    with pytest.raises(InputError, match='no site "soth": did you mean "south"'):
        converted(SWF, "swf", clusters=[Cluster(name="soth", machines=1)])


def test_waiting_shows_a_sites_size(converted):
    log = swf_row(1, 0, 10, 3, wait=0) + swf_row(2, 1, 10, 2, wait=0) + swf_row(3, 2, 5, 3, wait=8)
    assert machines(converted(log, "swf")) == {"partition-1": 5}
    assert machines(converted("; MaxProcs: 2\n" + log, "swf")) == {"partition-1": 5}


def test_repeated_job_numbers_stay_apart(converted):
    log = swf_row(1, 500, 1, 1) + swf_row(1, 0, 2, 1)
    assert list(jobs(converted(log, "swf")).items()) == [
        ("1", (0, {"partition-1": [2]})),
        ("1~2", (500, {"partition-1": [1]})),
    ]


def test_swf_counts_nodes_where_it_has_no_processors(converted):
    rows = swf_row(1, 0, 100, 4) + swf_row(2, 1000, 100, 8)
    assert machines(converted("; MaxNodes: 8\n" + rows, "swf")) == {"partition-1": 8}
    for header in ("; MaxNodes: 8\n; MaxProcs: 16\n", "; MaxProcs: 16\n; MaxNodes: 8\n"):
        assert machines(converted(header + rows, "swf")) == {"partition-1": 16}


SLICES = (
    swf_row(1, 0, 30, 2, status=2)
    + swf_row(2, 500, 7, 1)
    + swf_row(1, -1, 20, 2, status=2)
    + swf_row(1, -1, 50, 2, status=3)
)


@pytest.mark.parametrize(
    "text",
    [
        "; Preemption: Yes\n" + SLICES,
        SLICES,
        "; Preemption: Double\n" + swf_row(1, 0, 100, 2) + SLICES,
        "; Preemption: Double\n" + SLICES + swf_row(1, 0, 100, 2),
    ],
    ids=range(4),
)
def test_a_preempted_job_counts_once(converted, text):
    assert jobs(converted(text, "swf")) == {
        "1": (0, {"partition-1": [100, 100]}),
        "2": (500, {"partition-1": [7]}),
    }


def test_a_huge_machine_is_scaled_down_and_keeps_its_work(converted):
    log = "; MaxProcs: 4000000\n" + swf_row(1, 0, 100, 3_000_000) + swf_row(2, 900, 128, 1)
    conversion = converted(log, "swf")
    assert "a machine stands for 64 CPUs (--cpus-per-machine)" in conversion.notes
    assert machines(conversion) == {"partition-1": 62_500}
    assert jobs(conversion)["2"] == (900, {"partition-1": [2]})


@pytest.mark.parametrize(
    "text", [SACCT, SACCT.replace("\n", "|\n"), SACCT.encode("utf-16")], ids=["-P", "-p", "utf-16"]
)
def test_sacct(converted, text):
    conversion = converted(text, "sacct")
    assert jobs(conversion) == {
        "10": (0, {"gpu": [86_401] * 2}),
        "11": (60, {"cpu": [90, 10, 10, 10, 10]}),
        "12": (120, {"gpu": [7], "cpu": [7] * 3}),
    }
    assert machines(conversion) == {"cpu": 4, "gpu": 3}
    assert conversion.skipped == {"job step": 1, "never started": 1, "still running": 1}


@pytest.mark.parametrize(
    ("text", "options", "site"),
    [
        (XDMOD, {}, "c1/short"),
        (XDMOD.replace("qos|", ""), {"site_by": "cluster"}, "c1"),
        ("7|100|160|cpu=2,mem=1G|\n", {"columns": "JobID%20,Start,End,AllocTRES"}, "default"),
        ('"JobID",NodeList,Submit,ElapsedRaw,AllocCPUS\n7,"n[1,2]",5,60,2\n', {}, "default"),
        (
            "JobID Submit Elapsed NCPUS\n----- ------ ------- -----\n7          5   01:00     2",
            {},
            "default",
        ),
    ],
    ids=range(5),
)
def test_sacct_layouts(converted, text, options, site):
    assert jobs(converted(text, "sacct", **options)) == {"7": (0, {site: [60, 60]})}


def test_eagle(converted):
    conversion = converted(EAGLE, "eagle", sites=1)
    assert jobs(conversion) == {"j1": (0, {"site-0": [1, 2, 3]}), "j3": (100, {"site-0": [74]})}
    assert conversion.skipped == {"no tasks": 1}
    assert jobs(converted(EAGLE, "eagle", sites=1, machines=2, load=0.5))["j3"][0] == 80


def test_eagle_spreads_a_job_unevenly_and_repeatably(converted):
    log = "0 4900 1" + " 1" * 4900
    spread = jobs(converted(log, "eagle", sites=3))
    shares = sorted(map(len, spread["j1"][1].values()))
    assert shares == pytest.approx([400, 900, 3600], rel=0.15)
    assert spread == jobs(converted(log, "eagle", sites=3))
    assert spread != jobs(converted(log, "eagle", sites=3, seed=1))


def test_coflow(converted):
    conversion = converted(COFLOW, "coflow", sites=2)
    assert jobs(conversion) == {
        "1": (0, {"site-0": [1], "site-1": [0.5]}),
        "2": (1.5, {"site-0": [2]}),
    }
    assert machines(conversion) == {"site-0": 2, "site-1": 2}
    assert jobs(converted(COFLOW, "coflow", bandwidth=64))["2"] == (1.5, {"site-1": [4]})


def test_open_shop(converted):
    conversion = converted("2 3\n5 7 \n0 0\n 0 4\n", "open-shop")
    assert jobs(conversion) == {"j0": (0, {"m0": [5], "m1": [7]}), "j2": (0, {"m1": [4]})}
    assert machines(conversion) == {"m0": 1, "m1": 1}
    assert conversion.skipped == {"no work on any machine": 1}


def test_tardiness(converted):
    conversion = converted("2\n5 7\n3 1\n0 9\n", "tardiness", machines=4)
    assert jobs(conversion) == {"j0": (0, {"shop": [5]}), "j1": (0, {"shop": [7]})}
    assert [(job.weight, job.due) for job in conversion.workload.jobs] == [(3, 0), (1, 9)]
    assert machines(conversion) == {"shop": 4}
    with pytest.raises(InputError, match="add --machines"):
        converted("1 1 1 1", "tardiness")


@pytest.mark.parametrize(
    ("source", "text", "message"),
    [
        ("swf", SWF + "8 300 0 5", "line 12: expected 18 fields, but found 4"),
        ("swf", SWF + swf_row(8, 1, "nan", 1), 'line 12: field 4 (run time) is "nan"'),
        ("swf", swf_row(1, 0, -1, 1), "no row holds work to replay; skipped 1: unknown run time"),
        ("sacct", SACCT + "15|x\n", "line 10: expected 9 fields, but found 2"),
        ("sacct", SACCT.replace("01:30|", "soon|"), 'line 4: elapsed is "soon"'),
        ("sacct", SACCT.replace("2026-01-01T00:00:00", "01/02/26"), 'line 2: submit is "01/02/26"'),
        (
            "sacct",
            "JobID|State\n1|FAILED",
            "line 1: there is no elapsed column. Export with: sacct",
        ),
        ("sacct", "1|2|3\n", "line 1: there is no header"),
        ("eagle", EAGLE + "9 3 1 1 1", "line 4: 3 durations are promised, but 2 follow"),
        ("eagle", "9 1 1 -1", 'line 1: a duration is "-1", but must be at least 0'),
        ("coflow", COFLOW + "3 0 1 0 1 9:1", 'line 4: a reducer\'s port is "9"'),
        ("coflow", COFLOW + "3 0 5 0", "line 4: the line ends before"),
        ("open-shop", "2 2\n1 2\n3\n", "line 3: expected a time for each of 2 machines"),
        ("open-shop", "2 2\n1 2\n", "promises 2 jobs, but 1 follow"),
        ("tardiness", "2\n1 2\n3 x\n", 'line 3: a value is "x"'),
        ("tardiness", "2\n1 2\n3 4\n", "need 6 numbers"),
        ("tardiness", "", "it is empty"),
    ],
    ids=range(17),
)
def test_malformed_lines_are_named(converted, source, text, message):
    with pytest.raises(InputError) as caught:
        converted(text, source, machines=1)
    assert message in str(caught.value)


SAMPLES = {
    "swf": SWF,
    "sacct": SACCT,
    "pbs": "01/02/2026 09:00:00;E;1.a;queue=q ctime=5 start=5 end=9 Resource_List.ncpus=1\n",
    "joblog": "Seq\tHost\tStarttime\tJobRuntime\tCommand\n1\t:\t1770000000.5\t2.5\tls\n",
    "wfformat": '{"schemaVersion": "1.3", "workflow": {"tasks": [{"name": "a", "runtime": 1}]}}',
    "eagle": EAGLE,
    "coflow": COFLOW,
    "open-shop": "2 3\n5 7\n1 1\n0 4\n",
    "tardiness": "2\n5 7\n3 1\n0 9\n",
}


@pytest.mark.parametrize("actual", FORMATS)
def test_a_file_given_to_the_wrong_reader_is_told_its_format(converted, refusal, actual):
    advice = f"--from {actual}"
    for name in ("log", "log.csv", "log.json"):
        assert advice in refusal(SAMPLES[actual], name)
    for source in FORMATS:
        try:
            told = said(converted(SAMPLES[actual], source, machines=1))
        except InputError as error:
            told = str(error)
        assert (advice in told) == ("looks like" in told) == (source != actual)


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize(
    "text",
    [
        "job,cluster,duration\na,eu,1\n",
        "jobs: [{name: a, subjobs: [{cluster: eu, tasks: [1]}]}]",
        '{"jobs": [{"name": "a", "subjobs": [{"cluster": "eu", "tasks": [1]}]}]}',
    ],
    ids=["csv", "yaml", "json"],
)
def test_a_workload_is_no_log(converted, save, text, source):
    assert load(save(text)).jobs
    with pytest.raises(InputError, match="looks like a workload"):
        converted(text, source, machines=1)


def test_the_help_and_the_manual_list_every_format():
    shown = run_convert("--help", text="").stdout
    manual = (Path(__file__).parents[2] / "docs" / "logs.md").read_text()
    for name in FORMATS:
        assert re.search(rf"^ *{name} +a job is", shown, re.MULTILINE)
        assert f"\n### {name}\n" in manual


def run_convert(*arguments, text):
    command = [sys.executable, "-m", "sigmaq_cli", "convert", "-", *arguments]
    return subprocess.run(command, input=text, capture_output=True, text=True, check=False)


def test_the_command_prints_only_the_workload_on_standard_output():
    flags = ["--from", "swf", "--skip-malformed", "--batch-window", "2m", "--cluster", "north=2,1"]
    done = run_convert(*flags, "--sites", "3", "--json", text=SWF + "broken\n")
    workload = parse_workload(json.loads(done.stdout))
    workload.require_clusters()
    assert Counter(workload.jobs[0].subjobs[0].durations()) == {40: 4, 80: 2}
    assert done.stderr.startswith("1 job, 7 tasks, 2 clusters, 3 machines\n")
    assert "skipped 1 row: malformed" in done.stderr
    assert "first malformed line 12" in done.stderr
    assert "--sites does not apply to swf" in done.stderr


def test_the_command_exits_2_on_a_malformed_line():
    done = run_convert("--from", "eagle", text="1 2\n")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: standard input: line 1: expected")


def test_swf_labels_written_as_decimals(converted):
    rows = [[1, 0, 0, 5, 1, *[-1] * 13], [2, 9, 0, 7, 1, *[-1] * 10, 3, -1, -1]]
    text = "; Partition: 3 big\n" + "".join(" ".join(map(str, map(float, r))) + "\n" for r in rows)
    assert jobs(converted(text, "swf")) == {"1": (0, {"default": [5]}), "2": (9, {"big": [7]})}


SWF_NAMES = (
    "JobID Submit Wait Run Procs CPU Mem ReqProcs ReqTime ReqMem Status User Group Exe Queue "
    "Partition Prev Think"
)
SWF_ROWS = [swf_row(1, 100, 40, 4), swf_row(2, 300, 8, 1, partition=2)]


@pytest.mark.parametrize(
    "names",
    [
        SWF_NAMES,
        SWF_NAMES.replace(" ", "\t").replace("Submit", "Submit Time"),
        SWF_NAMES.replace("Submit", "Submit Time").replace("JobID", "Job Number"),
        SWF_NAMES.replace(" ", ","),
        " ".join(f'"V{number}"' for number in range(1, 19)),
        " ".join(map(str, range(18))),
    ],
)
def test_an_swf_log_may_name_its_columns_even_in_each_joined_part(converted, names):
    plain = converted("".join(SWF_ROWS), "swf")
    named = converted("; a remark\n" + "".join(f"{names}\n{row}" for row in SWF_ROWS), "swf")
    assert (named.workload, named.notes) == (plain.workload, plain.notes)


def test_named_swf_columns_are_not_misread_when_they_have_moved(converted, refusal):
    indexed = "".join(f"{number} {row}" for number, row in enumerate(SWF_ROWS))
    conversion = converted(f" {SWF_NAMES}\n{indexed}", "swf")
    assert jobs(conversion) == jobs(converted("".join(SWF_ROWS), "swf"))
    assert "row index" in said(conversion)
    swapped = SWF_NAMES.replace("Wait Run", "Run Wait")
    for text in (f"index {SWF_NAMES}\n{indexed}", f"{swapped}\n{SWF_ROWS[0]}"):
        with pytest.raises(InputError, match="not in the standard's order"):
            converted(text, "swf")
    assert "--from swf" in refusal(f"{SWF_NAMES}\n{SWF_ROWS[0]}")


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_an_swf_log_may_be_saved_as_a_table(converted, delimiter):
    rows = [line.split() for line in (SWF_NAMES, *SWF_ROWS)]
    text = "".join(delimiter.join(f'"{cell}"' for cell in row) + "\n" for row in rows)
    assert converted(text, "swf") == converted("".join(SWF_ROWS), "swf")
    with pytest.raises(InputError, match='run time\\) is "1 800"'):
        converted(text.replace('"40"', "1 800"), "swf")


def test_a_line_of_words_among_swf_rows_is_not_taken_for_a_header(converted):
    with pytest.raises(InputError, match="expected 18 numbers, but found words"):
        converted(SWF_ROWS[0] + "word " * 18 + "\n" + SWF_ROWS[1], "swf")
