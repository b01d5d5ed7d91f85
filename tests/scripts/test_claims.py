"""What a claim is given, case by case."""

from functools import partial

import pytest

from sigmaq_workers.protocol.claims import Ahead, Claim
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import StaleError
from tests.scripts.rig import Site, host

AHEAD = Ahead(budget=10.0, spent=0.0, mark=0, horizon=3.0, least=0.0, speed=1.0, paces={})


@pytest.fixture
def coordinator(redis):
    return CoordinatorLink(redis.url)


@pytest.fixture
def site(redis, coordinator, set_clock):
    return partial(Site, redis.url, coordinator)


def prefetched(answer):
    return [spare.assignment.key[:2] for spare in answer.prefetched]


def test_a_claim_that_is_repeated_gets_the_same_answer_and_reports_once(site, coordinator):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [2] * 9)
    first, again = (eu.ask("a", Claim(1, idle=[0], ahead=AHEAD)) for _ in range(2))
    assert first == again
    (report,) = coordinator.read(10).reports
    assert [start.task for start in report.started] == [0]
    assert [task for _, task, _ in report.claimed] == [1, 2, 3, 4, 5]


def test_a_barred_worker_neither_takes_a_task_nor_is_left_one(site):
    eu = site("eu", host("slow", [0]), host("fast", [1], speed=100.0))
    eu.queue(1, [9e5])
    eu.queue(2, [9e5] * 4, needs=[0, 1, 0, 1])
    assert eu.publish(exclusions={"fast": {1: True, 2: [0]}}).idle == [1, 0]

    def take_all(worker, machine):
        return [taken[0][:2] for taken in iter(lambda: eu.take(worker, [machine]), [])]

    assert take_all("slow", 0) == [(1, 0), (2, 0), (2, 2)]
    assert take_all("fast", 1) == [(2, 1), (2, 3)]


def test_sites_share_a_movable_subjob_and_no_other_site_sees_it(site):
    eu, us, asia = (site(name, host(name, [0, 1])) for name in ("eu", "us", "asia"))
    eu.queue(1, [3, 2, 1], movable=True)
    assert us.queue(1, [], movable=True).idle == [0, 1]
    assert asia.publish().idle == []
    assert asia.take("asia") == []
    assert us.take("us") == [(1, 0, [0]), (1, 1, [1])]
    assert eu.take("eu") == [(1, 2, [0])]


def test_a_lost_pool_gives_nothing_and_is_noticed(site, coordinator, redis):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [1], movable=True)
    redis.call("DEL", "sigmaq:pool")
    site("us", host("b", [0]))
    assert eu.take("a") == []
    assert coordinator.marks(["eu"]) == [None]
    with pytest.raises(StaleError):
        eu.publish()


def test_a_host_gives_no_more_memory_or_gpus_than_it_has(site):
    eu = site("eu", host("a", range(8), memory=1000, gpus=3))
    eu.queue(1, [9] * 3, gpus=2)
    eu.queue(2, [5] * 3, memory=400)
    eu.queue(3, [5])
    assert [taken[:2] for taken in eu.take("a")] == [(1, 0), (2, 0), (2, 1), (3, 0)]
    assert eu.take("a", freed=[1]) == [(2, 2, [1])]


def test_only_what_ends_in_time_or_fits_beside_it_passes_a_wide_task(site):
    eu = site("eu", host("a", range(5)))
    eu.queue(1, [10], cpus=2)
    eu.queue(2, [1], cpus=4)
    eu.queue(3, [50, 40])  # there is room beside it for one of these
    eu.queue(4, [30, 20, 10])
    assert eu.take("a") == [(1, 0, [0, 1]), (3, 0, [2]), (4, 2, [3])]
    assert eu.claim("a").held
    assert eu.take("a", freed=[0, 1, 3]) == [(2, 0, [0, 1, 3, 4])]


def test_a_hung_task_does_not_tie_a_wide_one_to_its_host(site, set_clock):
    eu = site("eu", host("a", [0, 1]), host("b", [2, 3]))
    eu.queue(1, [1])
    eu.take("a")
    eu.queue(2, [100, 20])
    eu.take("b")
    eu.queue(3, [1], cpus=2)
    eu.queue(4, [500] * 9)
    assert eu.take("b", freed=[3]) == [(4, 0, [3])]  # host a is promised, and on time
    set_clock(50)
    assert eu.take("b", freed=[3]) == []


def test_not_even_a_task_that_claims_to_take_no_time_passes_at_a_late_host(site, set_clock):
    eu = site("eu", host("a", [0, 1]))
    eu.queue(1, [1])
    eu.take("a")
    eu.queue(2, [1], cpus=2)
    eu.queue(3, [0])
    set_clock(50)
    assert eu.take("a") == []


def test_a_worker_starts_only_what_should_end_within_its_lifetime(site):
    eu = site("eu", host("a", [0, 1, 2], ends_at=60.0), host("b", [3]))
    eu.queue(1, [100, 90, 50])
    eu.queue(2, [61])
    eu.queue(3, [60])
    assert eu.take("a") == [(1, 2, [0]), (3, 0, [1])]
    assert eu.take("b") == [(1, 0, [3])]


def test_a_long_task_that_comes_back_hides_no_short_ones(site):
    eu = site("eu", host("a", [0, 1, 2], ends_at=60.0), host("b", [3, 4]))
    eu.queue(1, [90, 50, 40])
    eu.queue(1, [100], attempt=2)
    assert eu.take("a") == [(1, 2, [0]), (1, 1, [1])]
    assert len(eu.take("b")) == 2


@pytest.mark.parametrize(
    "obstacle", [{"bases": [4]}, {"bases": [1], "memory": 1}, {"bases": [1], "attempt": 2}]
)
def test_claiming_ahead_stops_at_a_task_that_is_long_wide_or_tried(site, obstacle):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [1, 1])
    eu.queue(2, **obstacle)
    eu.queue(3, [1])
    assert prefetched(eu.claim("a", ahead=AHEAD)) == [(1, 1)]


def test_the_workers_own_timings_outrank_estimates(site):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [60] * 3)
    eu.queue(2, [0] * 3)
    ahead = AHEAD._replace(paces={"1": 0.5, "2": 60.0})
    assert prefetched(eu.claim("a", ahead=ahead)) == [(1, 1), (1, 2)]


def test_stock_counts_against_the_budget_until_the_front_changes(site):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [2] * 20)
    holding = AHEAD._replace(spent=8.0)
    assert prefetched(eu.claim("a", ahead=holding)) == [(1, 1)]
    eu.queue(2, [3, 3], first=True)
    answer = eu.claim("a", ahead=holding)
    assert answer.mark != holding.mark
    assert prefetched(answer) == [(2, 0), (2, 1), (1, 2), (1, 3)]


def test_short_tasks_are_claimed_ahead_past_the_reserve(site):
    eu = site("eu", host("a", [0, 1]))
    eu.queue(1, [3] * 5)
    eu.publish(grade=1, caps=[2, 1])
    answer = eu.claim("a", ahead=AHEAD)
    assert [grant.machines for grant in answer.grants] == [[0]]
    assert prefetched(answer) == [(1, 1), (1, 2), (1, 3)]


@pytest.mark.parametrize("movable", [False, True])
def test_what_is_given_back_is_queued_again_once_with_no_coordinator(
    site, coordinator, redis, movable
):
    eu = site("eu", host("a", [0]), host("b", [1, 2, 3, 4]))
    eu.queue(1, [3] * 4, movable=movable)
    eu.queue(2, [9])
    assert len(eu.ask("a", Claim(1, idle=[0], ahead=AHEAD)).prefetched) == 3
    eu.ask("a", Claim(2, prefetched_count=2))
    given_back, never_held = [(1, 2, 1), (1, 3, 1)], (2, 0, 1)
    eu.ask("a", Claim(3, returned=[*given_back, never_held], prefetched_count=9))
    eu.ask("a", Claim(4, returned=given_back))
    assert sorted(coordinator.read(10).reports[-1].returned) == [[1, 2, 1], [1, 3, 1]]
    assert [taken[:2] for taken in eu.take("b")] == [(1, 2), (1, 3), (2, 0)]
    assert not [name for name in redis.call("HKEYS", "sigmaq:cluster:eu") if b"stock" in name]


def test_a_stopped_jobs_tasks_are_not_queued_again(site, coordinator):
    eu = site("eu", host("a", [0]))
    eu.queue(1, [3] * 2)
    eu.ask("a", Claim(1, idle=[0], ahead=AHEAD))
    eu.publish(dropped=[1], cancelled=[1])
    assert not eu.ask("a", Claim(2, returned=[(1, 1, 1)], changed=[0], idle=[0])).grants
    assert coordinator.read(10).reports[-1].returned == [[1, 1, 1]]
