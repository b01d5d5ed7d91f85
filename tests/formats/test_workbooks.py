import gzip
import sys

import pytest

from sigmaq import limits
from sigmaq.errors import TooLargeError
from sigmaq.formats import load
from tests.formats.helpers import Cell, jobs, timed, xlsx, zipped

HEADER = ["job", "cluster", "duration"]
ROWS = [HEADER, ["a", "eu", 45]]


def test_a_workbook_gives_the_same_as_its_csv(save):
    rows = [
        [],
        [None, "Plan for March"],
        [None, *HEADER, "weight", "command"],
        [
            None,
            2026,
            1.5,
            timed(90 / 86_400, "h:mm:ss"),
            Cell("<f>1+1</f><v>2</v>"),
            'echo "a",\nb',
        ],
        [],
        [None, "007", "eu", timed(1.5, "[h]:mm:ss"), 0.1 + 0.2],
        [None, "007", "eu", timed(1.5, "h:mm:ss")],
        [None, "b", "eu", 1.234, "0,5"],
    ]
    csv = (
        'job,cluster,duration,weight,command\n2026,1.5,90,2,"echo ""a"",\nb"\n'
        "007,eu,36h,0.3\n007,eu,36h\nb,eu,1.234,0.5"
    )
    expected = load(save(csv))
    assert load(save(xlsx(Plan=rows), "jobs.xlsx")) == expected
    assert load(save(gzip.compress(xlsx(Plan=rows)))) == expected


def test_fractions_of_a_day_are_not_taken_for_seconds(save, refusal):
    def workbook(heading, *numbers):
        return xlsx(A=[["job", "cluster", heading], *(["a", "eu", number] for number in numbers)])

    def durations(content):
        return load(save(content)).jobs[0].subjobs[0].tasks

    days = [0.25, 1 / 86_400, 100 / 86_400]
    assert 'name it "duration (days)"' in refusal(workbook("duration", *days))
    assert durations(workbook("duration (days)", *days)) == pytest.approx([21_600, 1, 100])
    assert durations(workbook("duration", 1 / 3, 2**0.5)) == pytest.approx([1 / 3, 2**0.5])


def test_csv_in_the_first_column(save):
    workbook = xlsx(A=[["job;cluster;duration"], ["a;eu;45"]])
    assert load(save(workbook)).jobs[0].subjobs[0].tasks == [45]


def test_open_document(save):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in ROWS
    )
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="A">{rows}</table:table>',
    }
    assert load(save(zipped(parts))).jobs[0].subjobs[0].tasks == [45]


def test_the_sheet_with_a_header_is_read(save, refusal, caplog):
    workbook = xlsx(About=[["Read me"]], Old=ROWS[:1], Plan=ROWS, Blank=[], hidden=["Old"])
    assert load(save(workbook)).jobs[0].name == "a"
    assert 'read the sheet "Plan", and ignored "About"' in caplog.text
    assert 'the sheets "May", "June" could each be meant' in refusal(xlsx(May=ROWS, June=ROWS))


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        (Cell("<f>1/0</f><v>#DIV/0!</v>", 't="e"'), "the error #DIV/0!"),
        (Cell("<f>1+1</f><v/>"), "a formula that was never calculated"),
        (Cell("<f>1+1</f><v>0</v>"), "a formula that was never calculated"),
    ],
)
def test_a_cell_without_a_value_is_not_empty(save, refusal, cell, problem):
    row = ["a", "eu", 45, cell]
    assert f"line 2: the weight is {problem}" in refusal(xlsx(A=[[*HEADER, "weight"], row]))
    assert load(save(xlsx(A=[[*HEADER, "notes"], row]))).jobs[0].weight == 1


def test_refusals(refusal):
    dated = xlsx(A=[[], HEADER, ["a", "eu", timed(46_083.5, "date")]])
    assert 'line 3: job "a": duration is "2026-03-02T12:00:00"' in refusal(dated)
    assert "it is empty" in refusal(xlsx(A=[]))
    assert "cannot be read as a workbook" in refusal(xlsx(A=ROWS)[:-40])
    assert "cannot be read as a workbook" in refusal(zipped({"jobs.csv": "job"}))
    assert "cannot be read as a workbook" in refusal(b"\xd0\xcf\x11\xe0" + bytes(600))


def test_a_workbook_is_measured_before_it_is_unpacked(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BODY_BYTES", 2**20)
    assert "over the limit of 1 MiB" in refusal(xlsx(A=" " * 2**21), kind=TooLargeError)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
@pytest.mark.parametrize("corner", ["CL1000000", "XFD1048576"])
def test_a_small_workbook_cannot_take_all_memory(refusal, corner):
    cells = f'<row><c r="A1"><v>1</v></c><c r="{corner}"><v>1</v></c></row>'
    assert "the workbook is too large" in refusal(xlsx(A=cells), kind=TooLargeError)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on memory")
def test_nor_can_one_long_text_in_many_cells(refusal):
    cells = '<row><c t="s"><v>0</v></c></row>' * 10_000
    assert "too large" in refusal(xlsx(A=cells, shared="x" * 2**20), kind=TooLargeError)


def test_logs_in_workbooks(converted, refusal):
    submit = timed(46_083.375, "date")
    elapsed = timed(600 / 86_400, "h:mm:ss")
    rows = [
        ["JobID", "JobName", "Partition", "Submit", "Elapsed", "NCPUS"],
        [7, 'a\t"b"\nc', "cpu", submit, elapsed, 2],
        [7.0, "the step 7.0", None, submit, elapsed, 2],
        [8, None, "cpu", timed(46_084, "date"), "1-00:00:00", 1],
    ]
    workbook = xlsx(Chart=[["Usage"]], Log=rows)
    assert jobs(converted(workbook, "sacct")) == {
        "7": (0, {"cpu": [600, 600]}),
        "8": (54_000, {"cpu": [86_400]}),
    }
    assert "--from sacct" in refusal(xlsx(Log=rows))
    pasted = xlsx(A=[["JobID|Elapsed"], ["7|00:10:00"]])
    assert jobs(converted(pasted, "sacct")) == {"7": (0, {"default": [600]})}
    pbs = xlsx(A=[[submit, "E", "7.a", 'queue=q ctime=5 start=5 end=65 jobname="a" ncpus=1']])
    assert jobs(converted(pbs, "pbs")) == {"7": (0, {"q": [60]})}
    assert jobs(converted(xlsx(A=[[1, 1], [5]]), "open-shop")) == {"j0": (0, {"m0": [5]})}
