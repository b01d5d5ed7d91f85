"""Allotments, the use that they rest on, and the running service. None of it hangs on the clock."""

import random
from contextlib import closing

import pytest

from sigmaq_coordinator.state.shares import Contender, allot, fair_parts
from sigmaq_coordinator.state.use import HALF_LIFE_SECONDS, Waiting
from sigmaq_db import machine_use
from sigmaq_db.migrate import open_database
from sigmaq_workers.protocol.messages import Start
from tests.harness.deployment import job
from tests.harness.waiting import wait_for
from tests.store.record import T0, WORKER, Record

DEEP = 1000


def play(machines, contenders, rounds=600):
    """Each user's part of the machine time, when every round's tasks take one second."""
    had = dict.fromkeys(contenders, 0)
    for _ in range(rounds):
        left, held = machines, {}
        for user, allotted in allot(machines, contenders).items():
            held[user] = min(allotted, left // contenders[user].width * contenders[user].width)
            left -= held[user]
        for user, each in contenders.items():
            spare = left // each.width * each.width
            held[user] += spare
            left -= spare
        fair = fair_parts(sum(held.values()), contenders)
        for user, each in contenders.items():
            contenders[user] = each._replace(excess=each.excess + held[user] - fair[user])
            had[user] += held[user]
    return [count / sum(had.values()) for count in had.values()]


@pytest.mark.parametrize("seed", range(20))
def test_every_user_is_within_a_machine_of_their_part_and_none_is_left_idle(seed):
    rng = random.Random(seed)
    machines = rng.choice([1, 2, 7, 100])
    contenders = {
        str(user): Contender(
            share=rng.choice([0.001, 1, 1, 3, 1e6]),
            wanted=rng.choice([1, 2, 30, DEEP]),
            excess=rng.uniform(-1e6, 1e6),
            used=rng.uniform(0, 1e9),
        )
        for user in range(rng.randint(2, 12))
    }
    fair, allotted = fair_parts(machines, contenders), allot(machines, contenders)
    assert all(abs(allotted[user] - fair[user]) < 1 for user in contenders)
    assert sum(allotted.values()) == min(machines, sum(each.wanted for each in contenders.values()))


def test_history_neither_shuts_a_user_out_nor_tilts_an_even_split():
    veteran = Contender(1, DEEP, excess=180_000, used=1e9)
    assert allot(100, {"a": veteran, "b": Contender(1, DEEP, excess=-180_000)}) == {
        "a": 50,
        "b": 50,
    }
    newcomer = Contender(1, DEEP)
    parts = play(1, {"a": veteran._replace(excess=0), "b": newcomer}, rounds=10)
    assert parts == [0.5, 0.5]


@pytest.mark.parametrize(
    ("machines", "shares", "widths"),
    [(1, [1, 1], [1, 1]), (2, [9, 1], [1, 1]), (3, [1] * 5, [1] * 5), (32, [1, 1], [20, 1])],
)
def test_what_cannot_be_split_is_shared_over_time(machines, shares, widths):
    pairs = enumerate(zip(shares, widths, strict=True))
    contenders = {str(user): Contender(share, DEEP, width) for user, (share, width) in pairs}
    expected = [share / sum(shares) for share in shares]
    assert play(machines, contenders) == pytest.approx(expected, abs=0.01)


def test_a_newcomer_leads_even_those_who_are_owed():
    owed = Contender(1, DEEP, excess=-500)
    new = Contender(1, 1, excess=0.1, is_new=True)
    assert next(iter(allot(1, {"a": owed, "b": owed, "c": new}).items())) == ("c", 1)
    assert allot(1, {"a": owed, "c": new._replace(excess=500)}) == {"a": 1, "c": 0}


def test_only_short_tasks_are_given_more_to_make_up_for_a_loss():
    ahead, behind = Contender(1, DEEP, excess=1e6), Contender(1, DEEP, excess=-1e6, is_brisk=True)
    assert allot(90, {"a": ahead, "b": behind}) == {"b": 60, "a": 30}


@pytest.fixture
def record(tmp_path):
    with closing(open_database(str(tmp_path / "use.db"))) as database:
        yield Record(database, job(eu=[{"duration": 0.001, "cpus": 2, "count": 2}]))


def test_use_is_true_time_by_width_and_fades_and_outlives_the_coordinator(record):
    start = Start(1, 0, 1, 0, T0 - 100, others=(1,))
    record.ledger.attempts.start(WORKER, start)
    record.ledger.use.count(T0 - 40)
    record.commit()
    with record.database.write() as connection:
        machine_use.replace(connection, record.ledger.use.records())
    shown = "SELECT recent_machine_seconds, use_fraction, machines_busy FROM user_shares"
    assert record.sql(shown) == [(120, 1, 2)]

    record.reload()
    record.end(start, T0 + 1)
    use = record.ledger.use
    use.count(T0 + 2)
    assert use.records()[0].seconds == pytest.approx(202, rel=0.002)
    use.count(T0 + 2 + 2 * HALF_LIFE_SECONDS)
    assert use.records()[0].seconds == pytest.approx(202 / 4, rel=0.002)
    use.count(T0 + 40 * HALF_LIFE_SECONDS)
    assert use.records() == []


def test_use_counts_against_a_user_only_while_another_waits(record):
    use = record.ledger.use
    record.ledger.attempts.start(WORKER, Start(1, 0, 1, 0, T0, others=(1,)))
    use.count(T0 + 1000)
    assert [each.excess for each in use.records()] == [0]
    use.divide(record.ledger.clusters["eu"], {"other": Waiting(machines=2, width=1)})
    use.count(T0 + 1010)
    assert {each.submitter: each.excess for each in use.records()} == {"tester": 10, "other": -10}


def holders(service):
    return dict(service.sql("SELECT name, machines_busy FROM user_shares WHERE machines_busy > 0"))


def test_a_flood_gets_half_and_a_third_user_the_next_machine(service, new_user):
    flood, plain, third = new_user(), new_user(), new_user()
    lying = {"call": "chores:nap", "args": [600], "duration": 0.001}
    (first,) = flood.submit(job(eu=[lying] * 2, weight=1e12))
    wait_for(lambda: holders(service) == {flood.name: 2})
    rest = flood.submit(*(job(str(n), eu=[lying], weight=1e12) for n in range(20)))
    (deep,) = plain.submit(job(eu=[600.0] * 20, weight=0))

    def allotted(user, job):
        return user.http.get(f"/v1/jobs/{job}/explain").json()["user"]["allotted"]

    wait_for(lambda: allotted(plain, deep) == {"eu": 1})
    summary = plain.http.get(f"/v1/jobs/{deep}/explain").json()["summary"]
    assert f"2 users share eu, and {plain.name} is allotted 1 machine" in summary
    flood.http.post(f"/v1/jobs/{first}/cancel")
    # Its two tasks end one by one. In between, the counts are already one machine each.
    wait_for(lambda: service.attempts(first) == ["cancelled"] * 2)
    wait_for(lambda: holders(service) == {flood.name: 1, plain.name: 1})

    (short,) = third.submit(job(eu=[600.0], weight=0))
    wait_for(lambda: short in service.get("/v1/plan")["job_ids"]["eu"])
    (running,) = [id for id in rest if service.state(id) == "running"]
    flood.http.post(f"/v1/jobs/{running}/cancel")
    wait_for(lambda: holders(service) == {plain.name: 1, third.name: 1})
    service.post("/v1/cancellations", {"ids": [*rest, deep, short]})
    users = {each["name"]: each for each in service.get("/v1/users")["users"]}
    assert users[flood.name]["recent_machine_seconds"] > 0


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_shares_and_use_hold_through_a_takeover(deployment):
    deployment.start("--fair-share", eu=4)
    standby = deployment.start_coordinator("--fair-share")
    headers = {}
    for name, share in [("ada", 3), ("bob", 1)]:
        made = deployment.post("/v1/tokens", {"name": name, "role": "user", "share": share})
        headers[name] = {"Authorization": f"Bearer {made['token']}"}

    def submit(name, tasks):
        body = {"jobs": [job(eu=[600.0] * tasks)]}
        return deployment.post("/v1/batches", body, headers=headers[name])["jobs"][0]["id"]

    submit("bob", 1)
    blocker = submit("ada", 3)
    wait_for(lambda: holders(deployment) == {"ada": 3, "bob": 1})
    submit("bob", 10)
    submit("ada", 10)
    use = "SELECT recent_machine_seconds FROM user_shares WHERE name = 'ada'"
    wait_for(lambda: deployment.value(use) > 0)
    deployment.coordinator.kill()
    before, deployment.coordinator = deployment.value(use), standby
    wait_for(lambda: deployment.value(use) != before)
    assert deployment.value(use) > before
    deployment.post(f"/v1/jobs/{blocker}/cancel")
    wait_for(lambda: deployment.value("SELECT count(*) FROM task_runs") == 7)
    assert holders(deployment) == {"ada": 3, "bob": 1}
