"""Movable and wide tasks in tables, in YAML and in converted logs."""

import json

import pytest

from sigmaq.formats import load, parse_cluster
from sigmaq.model.room import require_room
from sigmaq.model.task import shape_of
from tests.formats.helpers import machines, said, xlsx

TABLE = [
    ["Job", "Cluster", "Any of", "Duration", "CPUs", "Memory (GB)", "GPUs"],
    ["fit", None, "eu; us", 10, 4, 1.5, 1],
    ["fit", "eu", "-", 20, None, "512M", 0],
    ["fit", None, "us,eu", 30, None, None, None],
    ["fit", None, "All", 40, None, None, None],
]
SUBJOBS = [
    {"any_of": ["eu", "us"], "tasks": [{"duration": 10, "cpus": 4, "memory": 1536, "gpus": 1}, 30]},
    {"cluster": "eu", "tasks": [{"duration": 20, "memory": 512}]},
    {"any_of": "all", "tasks": [40]},
]
SACCT = """JobID|Partition|Submit|ElapsedRaw|NCPUS
1|batch|1700000000|100|65
2_[1-3]|batch|1700000500|10|4
3|batch|1700001000|30|1
"""


def subjobs(workload):
    return [subjob.to_dict() for job in workload.jobs for subjob in job.subjobs]


def shapes(conversion):
    require_room(conversion.workload)
    return [
        (task, 1, 1)
        if isinstance(task, float)
        else (task.duration, task.count, shape_of(task).cpus)
        for job in conversion.workload.jobs
        for task in job.subjobs[0].tasks
    ]


def test_a_table_has_sites_and_shapes(save):
    rows = (["" if cell is None else str(cell) for cell in row] for row in TABLE)
    text = "".join("\t".join(row) + "\n" for row in rows)
    for content in (text, text.replace("1.5", "1,5"), xlsx(A=TABLE)):
        assert subjobs(load(save(content))) == SUBJOBS


@pytest.mark.parametrize("heading", ["memory_gb", "Memory in GiB", "Task memory [G]"])
def test_a_table_needs_no_cluster_column(save, heading):
    workload = load(save(f"job,any_of,duration,{heading}\na,all,1,2\n"))
    assert subjobs(workload) == [{"any_of": "all", "tasks": [{"duration": 1, "memory": 2048}]}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("job,cluster,any_of,duration\na,eu,us,1", 'any_of is "us", but the row has the cluster'),
        ("job,cluster,any_of,duration\na,,none,1", "must name clusters, or be all"),
        ("job,cluster,any_of,duration\na,,,1", "line 2: the cluster or any_of is empty"),
        ("job,any_of,duration\na,eu,1\na,us;e\x01u,1", 'line 3: job "a": any_of[1] is'),
        ("job,any_of,duration,memory\na,all,1,lots", 'line 2: job "a": memory is "lots", but'),
        ("job,any_of,duration,cpus\na,all,1,1\na,eu,1,0", 'line 3: job "a": cpus is 0, but'),
        ("job,any_of,duration,memory (%)\na,all,1,1", "use KB, MB, GB or TB"),
        ("job,any_of,duration,mem_gb\na,all,1,1", 'did you mean "memory"?'),
        ("job,any_of,duration,gpu\na,all,1,1", 'did you mean "gpus"?'),
    ],
)
def test_bad_sites_and_shapes_in_a_table(refusal, text, message):
    assert message in refusal(text, "jobs.csv")


def test_yaml_takes_any_of_as_names(save):
    text = "jobs: [{name: a, subjobs: [{any_of: [no, 007, 1e3], tasks: [1]}]}]"
    assert subjobs(load(save(text))) == [{"any_of": ["no", "007", "1e3"], "tasks": [1]}]


def test_a_site_is_enlarged_to_hold_its_widest_job(converted):
    conversion = converted(SACCT, "sacct", keep_widths=True)
    assert shapes(conversion) == [(100, 1, 65), (10, 3, 4), (30, 1, 1)]
    assert machines(conversion) == {"batch": 65}
    assert "enlarged 1 site" in said(conversion)
    assert "load: 0.102 " in said(conversion)


@pytest.mark.parametrize("size", [{"machines": 32}, {"clusters": [parse_cluster("batch=4x32+8")]}])
def test_a_job_wider_than_the_given_hosts_is_cut_evenly(converted, size):
    conversion = converted(SACCT, "sacct", keep_widths=True, **size)
    assert shapes(conversion) == [(100, 2, 22), (100, 1, 21), (10, 3, 4), (30, 1, 1)]
    assert '1 row wider than any host of the site, such as job "1"' in said(conversion)


def test_larger_machines_keep_the_work(converted):
    conversion = converted(SACCT, "sacct", keep_widths=True, cpus_per_machine=8)
    assert shapes(conversion) == [(pytest.approx(6500 / 72), 1, 9), (5, 3, 1), (3.75, 1, 1)]


STEP = {"name": "a", "runtime": 60, "cores": 16, "machine": "m"}
WORKFLOW = {"tasks": [STEP], "machines": [{"nodeName": "m", "cpu": {"count": 8}}]}


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("swf", "; MaxProcs: 8\n1 0 0 60 16 -1 -1 16 -1 -1 1 -1 -1 -1 -1 -1 -1 -1\n"),
        ("pbs", "01/31/2026 09:00:00;E;7.a;ctime=5 start=5 end=65 Resource_List.nodes=2:ppn=8\n"),
        ("wfformat", json.dumps({"name": "w", "schemaVersion": "1.3", "workflow": WORKFLOW})),
    ],
)
def test_every_log_with_widths_can_keep_them(converted, source, text):
    assert shapes(converted(text, source, keep_widths=True)) == [(60, 1, 16)]
