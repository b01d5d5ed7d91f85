import pytest

from tests.formats.helpers import jobs, machines, said

HEADER = "Seq\tHost\tStarttime\tJobRuntime\tSend\tReceive\tExitval\tSignal\tCommand\n"


def row(sequence, start, seconds, host=":", code=0, command="./fit.sh a"):
    times = f"{1_770_000_000 + start:.3f}\t{seconds:10.3f}"
    return f"{sequence}\t{host}\t{times}\t0\t0\t{code}\t0\t{command}\n"


ROWS = row(2, 1, 4.5) + row(1, 0, 10.5) + row(3, 6, 2, host="ann@far") + row(4, 6, 1)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        ROWS,
        HEADER.replace("JobRuntime", "Runtime") + ROWS,
        HEADER + ROWS.replace(" a", " 'a\tb\t3'"),
        HEADER + ROWS.replace(" a", ' "a\n\n# b\n2 c"'),
        HEADER + ROWS.replace(" a", ' "a\0b'),
        (HEADER + ROWS).expandtabs(),
        (HEADER + ROWS).replace("\t", ";").replace(".", ","),
        (HEADER + ROWS) * 2,
    ],
    ids=range(9),
)
def test_saved_forms_read_the_same(converted, text):
    conversion = converted(text, "joblog")
    assert jobs(conversion) == {"parallel-1": (0, {"local": [4.5, 10.5, 1], "ann@far": [2]})}
    assert machines(conversion) == {"local": 2, "ann@far": 1}


def test_each_call_is_a_job_and_each_try_a_task(converted):
    resumed = row(1, 0, 1, code=1) + row(2, 0, 2) + row(1, 50, 3)
    appended = row(2, 100, 4)
    conversion = converted(HEADER + resumed + appended + HEADER + row(9, 200, 5), "joblog")
    assert jobs(conversion) == {
        "parallel-1": (0, {"local": [1, 2, 3]}),
        "parallel-2": (100, {"local": [4]}),
        "parallel-3": (200, {"local": [5]}),
    }
    assert "line 4: a failed command ran again" in said(conversion)


def test_a_flag_that_does_not_apply_changes_nothing(converted):
    conversion = converted(HEADER + ROWS, "joblog", cpus_per_machine=4)
    assert conversion.workload == converted(HEADER + ROWS, "joblog").workload
    assert "does not apply" in said(conversion)
