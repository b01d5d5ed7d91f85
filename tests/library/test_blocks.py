"""MUSSQ in blocks, which only a great many jobs get."""

import numpy as np
import pytest
from pytest import approx

from sigmaq.scheduling.api import bound, plan
from sigmaq.scheduling.orderings import mussq
from tests.library.workloads import draw, instance_of, workload


def in_blocks(monkeypatch, share):
    monkeypatch.setattr(mussq, "EXACT_CHARGES", -1)
    monkeypatch.setattr(mussq, "BLOCK", share)


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_the_bound_is_true_and_proves_the_guarantee_however_large_the_blocks(monkeypatch, share):
    in_blocks(monkeypatch, share)
    for seed in range(25):
        data = draw(seed, jobs=16, late=False)
        schedule = plan(data, "cc-atspt")
        assert schedule.lower_bound <= bound(data).upper * (1 + 1e-9), seed
        assert schedule.objective <= schedule.guarantee * schedule.lower_bound * (1 + 1e-9), seed


def test_blocks_lose_nothing_where_one_cluster_is_always_the_busiest(monkeypatch):
    random = np.random.default_rng(0)
    jobs = {f"j{n}": {"a": [1 + 9 * random.random()]} for n in range(200)}
    for name in list(jobs)[::2]:
        jobs[name]["b"] = [0.5]
    data = workload({"a": 1, "b": 1}, **jobs)
    exact = plan(data, "cc-tspt")
    in_blocks(monkeypatch, 0.2)
    blocks = plan(data, "cc-tspt")
    assert blocks.orders == exact.orders
    assert (blocks.gap, blocks.guarantee) == (0, 2 / 0.8 + 1)


def test_blocks_are_nearly_as_good_as_the_exact_method(monkeypatch):
    random, sites = np.random.default_rng(0), list("abcde")
    jobs = {
        f"j{n}": {str(site): [random.lognormal()] for site in random.permutation(sites)[:3]}
        for n in range(1500)
    }
    data = workload(dict.fromkeys(sites, 2), **jobs)
    exact = plan(data, "cc-atspt")
    in_blocks(monkeypatch, mussq.BLOCK)
    blocks = plan(data, "cc-atspt")
    assert blocks.orders != exact.orders
    assert blocks.objective == approx(exact.objective, rel=0.005)
    assert blocks.lower_bound == approx(exact.lower_bound, rel=0.005)


@pytest.mark.parametrize(
    ("jobs", "sharing", "share"), [(10_000, 1, 0), (12_000, 1, 0.01), (12_000, 4, 0)]
)
def test_only_many_jobs_that_share_clusters_go_in_blocks(jobs, sharing, share):
    sizes = 1 + (np.arange(jobs) % sharing == 0)
    first = np.append(0, sizes.cumsum())
    job = np.arange(jobs).repeat(sizes)
    instance = instance_of(workload({"a": 1, "b": 1}, x={"a": [1]}))._replace(
        weight=np.ones(jobs), first_subjob=first, job=job, cluster=np.arange(len(job)) - first[job]
    )
    assert mussq.block_share(instance) == share
