import pytest

from sigmaq import InputError
from tests.formats.helpers import jobs, said

RAN = "ctime=1000 qtime=1005 start=1010 end=1615 resources_used.walltime=00:10:00"


def record(kind, job, message):
    return f"03/02/2026 09:10:10;{kind};{job};user=ann queue=cpu {message}\n"


@pytest.mark.parametrize(
    "attributes",
    [
        "Resource_List.ncpus=6",
        "exec_host=a/0*4+b/1*2",
        "exec_vnode=(a[0]:ncpus=2:mem=1kb+a[1]:ncpus=2)+(b:ncpus=2)",
        "Resource_List.select=2:ncpus=2:mem=1gb+ncpus=1+1:mem=1gb",
        "exec_host=a/0-2,7+b/0+b/1 Resource_List.ncpus=1",
        "Resource_List.nodes=2:ppn=2+node7:ppn=2",
        "total_execution_slots=6",
        "exec_host=login/3 Resource_List.ncpus=1 Resource_List.mppwidth=6",
        "Resource_List.ncpus=None Resource_List.procs=6",
        'resources_used.ncpus=6 account="a; queue=b"',
    ],
)
def test_each_way_to_count_cpus(converted, attributes):
    conversion = converted(record("E", "7.head", f"{RAN} {attributes}"), "pbs")
    assert jobs(conversion) == {"7": (0, {"cpu": [600] * 6})}


@pytest.mark.parametrize("written", ["01:02:03", "1:2:3", "3723", "3723.0"])
def test_each_way_to_write_a_wall_time(converted, written):
    text = record("E", "7.head", RAN.replace("00:10:00", written))
    assert jobs(converted(text, "pbs")) == {"7": (0, {"cpu": [3723]})}


def test_a_days_records(converted):
    text = (
        "03/02/2026 00:00:01;L;license;floating license hour:0\n"
        + record("Q", "7.head", "")
        + record("S", "7.head", "start=1010")
        + record("R", "7.head", RAN.replace("10:00", "00:30"))
        + record("E", "7.head", RAN) * 2
        + record("E", "8[1].head", "ctime=1100 start=1100 end=1160")
        + record("E", "8[2].head", "ctime=1150 start=1150 resources_used.walltime=100:00:00")
        + record("E", "8[].head", "ctime=1100 start=1100 end=9000")
        + record("E", "9.head", "ctime=1200 start=0 end=1300")
    )
    conversion = converted(text, "pbs")
    assert jobs(conversion) == {
        "7": (0, {"cpu": [30]}),
        "7~2": (0, {"cpu": [600]}),
        "8": (100, {"cpu": [60, 360_000]}),
    }
    assert conversion.skipped == {
        "not the end of a run": 3,
        "repeat of an earlier row": 1,
        "summary of an array": 1,
        "never started": 1,
    }
    assert "line 4 and 3 more: the record has no count of CPUs" in said(conversion)
    assert list(jobs(converted(text, "pbs", site_by="cluster"))["8"][1]) == ["head"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/02/2026 09:10\n", "line 1: expected a record"),
        (record("E", "7.head", "start=soon"), 'line 1: start is "soon"'),
        (record("E", "7.head", RAN.removesuffix(":00")), '"00:10", but must be HH:MM:SS'),
        ("03/02/2026 09:10:10;0010;Server@a;Job;7.a;Exit_status=0", "server_priv/accounting"),
        (record("E", "head", RAN), 'the job id is "head"'),
    ],
)
def test_malformed_records(converted, text, message):
    with pytest.raises(InputError, match=message):
        converted(text, "pbs")
