"""The benchmarks still load and run. Nothing here judges a speed."""

import json
import re
import sys
from itertools import accumulate
from statistics import mean

import pytest

from benchmarks import pipelines
from benchmarks.__main__ import main
from benchmarks.arrivals import demands
from benchmarks.catalog import BENCHMARKS
from benchmarks.data import BATCHES, ONLINE, Data
from benchmarks.measuring import ROOT
from benchmarks.versions.figures import differences
from sigmaq.scheduling.policy import ALGORITHMS
from tests.promises.release import Release

# On one machine, with the shortest job first in the file, every algorithm keeps the file's order.
DURATIONS = range(1, 11)
OBJECTIVE = sum(accumulate(DURATIONS))
FLOW = mean(DURATIONS)  # when no job waits


def write_workload(file, gap):
    jobs = [
        {"name": f"j{n}", "release": gap * n, "subjobs": [{"cluster": "eu", "tasks": [n]}]}
        for n in DURATIONS
    ]
    file.write_text(json.dumps({"clusters": [{"name": "eu", "machines": 1}], "jobs": jobs}))


def write_reference(folder, objective=OBJECTIVE, flow=FLOW):
    reference = dict.fromkeys(BATCHES, dict.fromkeys([*ALGORITHMS, "searched"], objective))
    reference |= dict.fromkeys(ONLINE, dict.fromkeys(ALGORITHMS, flow))
    (folder / "workloads/reference.json").write_text(json.dumps(reference))


@pytest.fixture
def data(tmp_path):
    (tmp_path / "workloads").mkdir()
    for name in BATCHES + ONLINE:
        write_workload(tmp_path / f"workloads/{name}.json", gap=1000 if name in ONLINE else 0)
    write_reference(tmp_path)
    for family, instance, best in [("open-shop", "1 2\n1\n2", 4), ("tardiness", "1\n5\n2\n3", 4)]:
        home = tmp_path / "data" / family
        home.mkdir(parents=True)
        (home / "tiny.txt").write_text(instance)
        (home / "best_known.csv").write_text(f"instance,machines,best_known\ntiny,1,{best}\n")
    return tmp_path


def test_every_benchmark_is_in_the_catalog():
    runnable = {
        ".".join(file.relative_to(ROOT / "benchmarks").with_suffix("").parts)
        for file in (ROOT / "benchmarks").rglob("*.py")
        if re.search(r"^def run\(", file.read_text(), re.MULTILINE)
    }
    assert runnable == {each.path for each in BENCHMARKS}
    assert len({each.name for each in BENCHMARKS}) == len(BENCHMARKS)


def test_every_benchmark_loads_and_is_in_the_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    page = capsys.readouterr().out
    for each in BENCHMARKS:
        assert re.search(rf"^  {each.name} .*{re.escape(each.summary)}$", page, re.MULTILINE)


CHEAP = {
    "named": "| yahoo-200 | +0.000% | +0.000% |",
    "search": f"| yahoo-200 | {OBJECTIVE:.1f} |",
    "lp1": f"| google-1000 | {OBJECTIVE} |",
    "best-known": "| weighted tardiness | 1 | 1 | 0 |",
    "baselines": f"| yahoo-online | swag | {FLOW} | +0.00% |",
    "flow": "| geometric mean | 1.00 | 1.000 |",
    "shapes": "| 0.5 | 32 | 1.000 (",
    "estimates": f"| yahoo-online | {FLOW} | {FLOW} | 1.000 |",
    "planner": "| decide after arrivals |",
}


@pytest.mark.parametrize("name", CHEAP)
def test_a_cheap_benchmark_prints_the_right_figures(name, data, capsys):
    assert main([name, "--data", str(data)]) == 0
    assert CHEAP[name] in capsys.readouterr().out


def test_pipelines_are_set_against_the_best_baseline(data, capsys, monkeypatch):
    for name in pipelines.BATCHES:
        write_workload(data / f"workloads/{name}.json", gap=0)
    write_workload(data / f"workloads/{pipelines.ONLINE}.json", gap=1000)
    baselines = {name: {"lower": 1, "a": 2 * OBJECTIVE, "b": 1e9} for name in pipelines.BATCHES}
    baselines[pipelines.ONLINE] = {"a": FLOW, "max_flow a": 1}
    (data / "workloads/baselines.json").write_text(json.dumps(baselines))
    small = {name: (parents, 20) for name, (parents, _) in pipelines.SHAPES.items()}
    monkeypatch.setattr(pipelines, "SHAPES", small)
    assert main(["pipelines", "--data", str(data)]) == 0
    printed = capsys.readouterr().out
    assert f"| alibaba-batch | auto | {OBJECTIVE:.1f} | -50.0% |" in printed
    assert f"| auto | {FLOW} | +0.0% |" in printed
    assert "| a chain, 20 jobs | replanned |" in printed


def test_movable_and_wide_tasks_are_set_against_their_baselines(data):
    baselines = {}
    for name, rule in demands.BASELINES.items():
        write_workload(data / f"workloads/{name}.json", gap=1000)
        figures = {"wspt": 2 * FLOW, "fifo": 4 * FLOW, "max_flow wspt": max(DURATIONS)}
        baselines[name] = {f"{key}+{rule}": value for key, value in figures.items()}
    (data / "workloads/baselines.json").write_text(json.dumps(baselines))
    for _, _, *ratios in demands.reference_rows(Data(data)):
        assert ratios == ["0.500", "1.00", "0.250"]


def test_a_wrong_result_fails_the_run_and_the_rest_still_run(data, capsys):
    write_reference(data, objective=2 * OBJECTIVE, flow=2 * FLOW)
    assert main(["named", "baselines", "--data", str(data)]) == 1
    complaints = capsys.readouterr().err
    assert "cc-tspt on yahoo-200" in complaints
    assert "swag on yahoo-online" in complaints


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["soak", "named"], "named reads data: give --data FOLDER"),
        (["named", "--data", "nowhere"], "--data nowhere is not a folder"),
        (["release", "--share", "2"], "2 must be a number above 0, and at most 1"),
        (["commands", "--tasks", "many"], "many must be a whole number, at least 1"),
        (["release", "--rounds", "0"], "0 must be a whole number, at least 1"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(arguments, complaint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert not printed.out


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["lp1", "--data", str(tmp_path)]) == 1
    assert "workloads/google-1000.json does not exist" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("benchmark", "name", "complaint"),
    [
        ("commands", "celery", "no contender celery: choose from sigmaq, xargs"),
        ("commands", "hyperqueue", "needs the package hyperqueue: run `make bench-setup`"),
        ("throughput", "dramatiq", "needs the package dramatiq: run `make bench-setup`"),
    ],
)
def test_a_contender_that_cannot_run_is_named_first(
    benchmark, name, complaint, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, name, None)  # as if it were not installed
    assert main([benchmark, "--contender", "sigmaq", "--contender", name]) == 1
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert not printed.out


def test_only_a_changed_or_lost_figure_is_a_difference():
    released = {"objective": 0.3, "makespan": 2.0, "gap": None, "plans": 4}
    today = {"objective": 0.1 + 0.2, "makespan": 2.001, "gap": None, "new": 1}
    assert differences(released, today) == ["makespan 2.0 → 2.001", "plans 4 → None"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("benchmark", "names", "ratio"),
    [
        ("commands", ["sigmaq", "xargs"], "sigmaq ÷ xargs -P4"),
        ("throughput", ["pinned", "movable"], "two sites ÷ sigmaq, pinned to two sites"),
    ],
)
def test_the_chosen_contenders_are_compared(benchmark, names, ratio, capsys):
    chosen = [f"--contender={name}" for name in names]
    assert main([benchmark, *chosen, "--tasks", "21", "--rounds", "1"]) == 0
    printed = capsys.readouterr().out
    assert ratio in printed
    assert printed.count("÷") == 1


@pytest.mark.long
def test_scale_measures_a_size_in_a_process_of_its_own(data, capsys, monkeypatch):
    monkeypatch.setattr("benchmarks.batches.scale.SIZES", [25])
    monkeypatch.setattr("benchmarks.batches.sharing.FEW", 1)
    monkeypatch.setattr("benchmarks.batches.sharing.MANY", 2)
    assert main(["scale", "--data", str(data)]) == 0
    assert "| 25 | 25 |" in capsys.readouterr().out


@pytest.mark.long
def test_release_compares_both_versions(data, capsys, tmp_path_factory):
    Release(tmp_path_factory.mktemp("released"))  # skips where there is no history
    (data / "workloads/later-batch.json").write_text('{"jobs": [], "unheard-of": 1}')
    assert main(["release", "--data", str(data), "--share", "0.01", "--rounds", "1"]) == 0
    printed = capsys.readouterr().out
    assert "| later-batch | planned |  | skipped" in printed
    assert printed.count("fifo | the same") == len(BATCHES) + len(ONLINE) + 1
    assert "| google-1000, mixed speeds and releases |" in printed
    assert "| 30 no-op commands |" in printed
