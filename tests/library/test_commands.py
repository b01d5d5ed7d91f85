import json
import sys

import pytest

from sigmaq import plots
from sigmaq.formats import parse_workload
from sigmaq.scheduling.api import plan
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq_cli.main import main
from tests.library.workloads import workload

JOBS = {"big": {"eu": [4, 4], "us": [6]}, r"$\small$": {"eu": [1], "weight": 3, "due": 0.5}}
DATA = workload({"eu": 2, "us": [1, 2]}, **JOBS)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command on DATA, for its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "jobs.json").write_text(json.dumps(DATA))

    def run(command, *flags):
        monkeypatch.setattr(sys, "argv", ["sigmaq", command, "jobs.json", *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_plan_prints_a_summary(run):
    code, out, _ = run("plan", "--algorithm", "cc-tspt")
    fields = {line[:17].strip(): line[19:] for line in out.splitlines()}
    assert code == 0
    assert fields["workload"] == "2 jobs, 4 tasks, 2 clusters"
    assert (fields["objective"], fields["weighted lateness"]) == ("8", "1.5")
    assert fields["guarantee"].startswith("3.333")


def test_plan_says_where_movable_tasks_ran_and_what_wide_ones_held(run, tmp_path):
    tasks = [{"duration": 1, "cpus": 2, "count": 3}, 2]
    job = {"name": "j", "subjobs": [{"any_of": "all", "tasks": tasks}]}
    (tmp_path / "jobs.json").write_text(json.dumps({"jobs": [job]}))
    _, out, _ = run("plan", "--cluster", "eu=2", "--cluster", "us=1")
    assert "movable      4 tasks: 3 at eu; 1 at us\nwide         3 tasks: 3 of 2 CPUs\n" in out


def test_plan_prints_one_document_and_draws(run, tmp_path):
    _, out, err = run("plan", "--json", "--gantt", "plan.png", "--time-limit", "500ms")
    assert json.loads(out) == plan(DATA).to_dict()
    assert "plan.png" in err and (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_settings_come_from_flags_then_the_environment(run, monkeypatch):
    monkeypatch.setenv("SIGMAQ_ALGORITHM", "fifo")
    assert json.loads(run("plan", "--json")[1])["objective"] == 19
    assert json.loads(run("plan", "--json", "--cluster", "eu=3")[1])["objective"] == 7
    assert json.loads(run("plan", "--json", "--algorithm", "wspt")[1])["objective"] == 8


def test_bound_prints_a_bracket_and_a_point(run):
    document = json.loads(run("bound", "--json")[1])
    assert document["lower"] == pytest.approx(document["upper"])
    assert document["point"] == pytest.approx({"big": 4.46875, r"$\small$": 1})
    assert "solved exactly" in run("bound")[1]


@pytest.mark.parametrize("flags", [(), ("--online",)])
def test_compare_ranks_every_algorithm(run, tmp_path, flags):
    rows = run("compare", "--plot", "all.svg", *flags)[1].splitlines()[1:]
    names = [row.split()[0] for row in rows]
    assert sorted(names) == sorted(ALGORITHMS) and (names[0], names[-1]) == ("auto", "fifo")
    assert "<svg" in (tmp_path / "all.svg").read_text()
    results = json.loads(run("compare", "--json", *flags)[1])["results"]
    assert [result["algorithm"] for result in results] == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "--gantt", "plan.gif"], ".png, .svg, .pdf"),
        (["compare", "--plot", "nowhere/all.png"], "the folder nowhere does not exist"),
        (["plan", "--time-limit", "soon"], "--time-limit is 'soon'"),
        (["bound", "--gap", "nan"], "the gap is nan"),
    ],
)
def test_bad_flags_exit_with_2_and_print_no_result(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and message in err


def test_names_that_the_font_lacks_draw_one_warning(tmp_path, caplog):
    plots.save(plots.comparison({"索引": 1.0, "報告": 2.0}, "seconds", None), tmp_path / "all.png")
    assert [record.name for record in caplog.records] == ["sigmaq.plots"]


def test_other_warnings_of_drawing_are_passed_on(tmp_path, caplog):
    axes = plots.comparison({"a": 1.0}, "seconds", None)
    axes.get_figure().set_size_inches(0.2, 0.2)
    plots.save(axes, tmp_path / "tiny.png")
    assert "constrained_layout not applied" in caplog.text


def test_a_gantt_chart_has_a_bar_where_each_task_runs():
    schedule = plan(DATA, "cc-tspt")
    (bars,) = plots.gantt(parse_workload(DATA), schedule).collections
    spans = [tuple(path.get_extents().intervalx) for path in bars.get_paths()]
    assert sorted(spans) == sorted((p.start, p.end) for p in schedule.placements)
