"""The simulator as a whole, and what `auto` does about arrivals."""

import json
import sys
from dataclasses import replace

import pytest

from sigmaq.errors import InputError
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.simulation import pacing
from sigmaq_cli.main import main
from tests.arrivals.builders import mice_and_elephants, simulated
from tests.library import reference
from tests.library.workloads import draw, workload

MODES = [{}, {"noise": 1.0}, {"estimates": False}, {"max_wait": 5.0}]


def check(data, result):
    """The library's checker also wants orders, which a simulation has no single set of."""
    orders = {}
    for job, cluster in reference.subjobs_of(data):
        orders.setdefault(cluster, []).append(job)
    reference.check(data, replace(result, orders=orders))


@pytest.mark.parametrize("seed", range(56))
def test_every_schedule_is_feasible(seed):
    data = draw(seed, jobs=14, late=seed % 5 > 0)
    algorithm = ALGORITHMS[seed % 7] if seed % 2 else "auto"
    check(data, simulated(data, algorithm, **MODES[seed // 2 % 4]))


def test_the_figures():
    jobs = {
        "x": {"a": [4, 2], "release": 10},
        "y": {"a": [3], "release": 11, "weight": 3, "due": 14},
    }
    assert simulated(workload({"a": 2}, **jobs), "fifo").summary() == {
        "algorithm": "fifo",
        "objective": 14 + 3 * 15,
        "lower_bound": None,
        "gap": None,
        "guarantee": None,
        "weighted_lateness": 3,
        "makespan": 15,
        "weighted_mean_flow": 4,
        "median_flow": 4,
        "p99_flow": 4,
        "max_flow": 4,
        "utilisation": 0.9,
        "plans": 2,
        "slotted": 0,
    }


@pytest.mark.parametrize("mode", MODES)
def test_later_arrivals_change_nothing_before_them(mode):
    data = mice_and_elephants(1, jobs=70)
    whole, cut = simulated(data, **mode), data["jobs"][55]["release"]
    part = simulated(data | {"jobs": data["jobs"][:55]}, **mode)
    early = [[placed for placed in run.placements if placed.start < cut] for run in (whole, part)]
    assert early[0] == early[1] and 0 < len(early[1]) < len(part.placements)


def test_the_seed_decides_the_noise():
    data = mice_and_elephants(2, jobs=60, machines=2)
    first, again, other = (simulated(data, noise=2.0, seed=seed).to_dict() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("machines", [4, 32])
def test_the_reserve_shortens_flows(machines):
    data = mice_and_elephants(3, machines=machines)
    kept, without = simulated(data), simulated(data, reserve=False)
    assert kept.weighted_mean_flow < 0.5 * without.weighted_mean_flow
    assert kept.weighted_mean_flow < 0.5 * simulated(data, "swag").weighted_mean_flow


def test_named_algorithms_keep_no_reserve():
    data = mice_and_elephants(3, jobs=30)
    assert simulated(data, "cc-tspt") == simulated(data, "cc-tspt", reserve=False)


@pytest.mark.parametrize("earlier", [0, 10])
def test_a_lone_batch_has_every_machine(earlier):
    """Also after a stream of short jobs that has since stopped."""
    jobs = {f"old{n}": {"a": [0.1], "release": n, "weight": 100} for n in range(earlier)}
    jobs |= {f"short{n}": {"a": [1], "release": 100} for n in range(16)}
    jobs["long"] = {"a": [1000] * 8, "release": 100}
    assert simulated(workload({"a": 8}, **jobs)).completion["long"] == 1102


def test_the_reserve_is_given_back_when_arrivals_stop():
    jobs = {f"short{n}": {"a": [0.1], "release": n} for n in range(10)}
    result = simulated(workload({"a": 8}, **jobs, long={"a": [5000] * 8, "release": 10}))
    starts = sorted(placed.start for placed in result.placements if placed.job == "long")
    assert (starts[0], starts[-1]) == (10, 18)  # eight mean gaps after the last arrival


@pytest.mark.parametrize("algorithm", ["auto", "wspt"])
def test_max_wait_stops_a_large_job_from_starving(algorithm):
    jobs = {f"small{n}": {"a": [1], "release": n} for n in range(60)}
    data = workload({"a": 1}, **jobs, large={"a": [5, 5], "release": 0.5})
    assert simulated(data, algorithm).completion["large"] == 70
    assert simulated(data, algorithm, max_wait=20).completion["large"] == 31


def test_hidden_durations_are_learned_by_kind():
    def kind(name, seconds, at):
        return {"a": [{"duration": seconds, "kind": name}], "release": at}

    jobs = {"slow0": kind("slow", 50, 0), "quick0": kind("quick", 1, 0)}
    jobs |= {"slow1": kind("slow", 50, 100), "quick1": kind("quick", 1, 100)}
    completion = simulated(workload({"a": 1}, **jobs), "wspt", estimates=False).completion
    assert completion == {"slow0": 50, "quick0": 51, "quick1": 101, "slow1": 151}


@pytest.mark.parametrize("algorithm", ["fifo", "wspt", "auto"])
def test_jobs_are_slotted_in_when_plans_would_take_too_long(algorithm, monkeypatch):
    data = mice_and_elephants(4)
    planned = simulated(data, algorithm)
    monkeypatch.setattr(pacing, "ALLOWANCE", 50_000)
    hurried = simulated(data, algorithm)
    check(data, hurried)
    assert planned.slotted == 0 < hurried.slotted and hurried.plans < planned.plans / 2
    if algorithm == "fifo":
        assert hurried.placements == planned.placements
    elif algorithm == "wspt":
        assert hurried.weighted_mean_flow == pytest.approx(planned.weighted_mean_flow, rel=0.05)


@pytest.mark.parametrize(
    ("tasks", "options", "message"),
    [
        ([{"command": "true"}], {}, "task 0 has no duration"),
        ([1], {"algorithm": "swagg"}, 'did you mean "swag"'),
        ([1], {"noise": float("nan")}, "must be from 0 to 10"),
        ([1], {"noise": 1, "estimates": False}, "one or the other"),
        ([1], {"max_wait": -1}, "0 or more"),
    ],
)
def test_bad_input_is_named(tasks, options, message):
    with pytest.raises(InputError, match=message):
        simulated(workload({"a": 1}, x={"a": tasks}), **options)


def test_the_command(tmp_path, monkeypatch, capsys):
    data, file = mice_and_elephants(5, jobs=20), tmp_path / "jobs.json"
    file.write_text(json.dumps(data))

    def run(*flags):
        monkeypatch.setattr(sys, "argv", ["sigmaq", "simulate", str(file), *flags])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    code, out = run("--json", "--noise", "0.7", "--seed", "3", "--max-wait", "2m", "--no-reserve")
    expected = simulated(data, noise=0.7, seed=3, max_wait=120, reserve=False)
    assert (code, json.loads(out)) == (0, expected.to_dict())
    assert "weighted mean flow" in run("--no-estimates")[1]
    assert run("--noise", "99") == (2, "")


def test_nothing_is_kept_for_arrivals_that_are_like_the_work_in_hand():
    jobs = {f"j{n}": {"a": [10] * (1 + 7 * n % 20), "release": 14 * n} for n in range(60)}
    data = workload({"a": 8}, **jobs)
    assert simulated(data) == simulated(data, reserve=False)
