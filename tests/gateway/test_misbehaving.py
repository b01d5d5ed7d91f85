"""A site that lies, floods and falls silent. After each test the other sites must be as before."""

import random
import re
import threading
import time
from contextlib import suppress

import orjson
import pytest
from websockets.exceptions import ConnectionClosed

from sigmaq.client.parcels import with_parcels
from sigmaq_coordinator.gateway import allowances
from sigmaq_coordinator.gateway.requests import BreachError, read_request
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.claims import Ahead, Answer, Claim, Hold
from sigmaq_workers.protocol.messages import (
    Assignment,
    Ending,
    LinkError,
    Outcome,
    Progress,
    Start,
    encode,
)
from sigmaq_workers.protocol.wire import Lane, Slice, Status
from tests.harness.deployment import Deployment, job
from tests.harness.invariants import check_invariants
from tests.harness.site import Puppet
from tests.harness.tasks import gated
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.long

FORGED = Ending("succeeded", 0, result='"forged"', stdout="forged")


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def service(request, tmp_path_factory):
    on_postgres = request.param == "postgresql"
    database = request.getfixturevalue("postgres").new_database() if on_postgres else None
    deployed = Deployment(tmp_path_factory.mktemp("sites"), database, lease=6, link="gateway")
    try:
        yield deployed.start(us=2)
    finally:
        deployed.close()


@pytest.fixture
def site(service, request):
    """Makes puppets at a cluster of the test's own."""
    cluster, made = re.sub(r"\W", "-", request.node.name)[-60:], []

    def puppet(**hello):
        made.append(
            Puppet(service.coordinator.url, service.worker_token(cluster), cluster, **hello)
        )
        return made[-1]

    puppet.cluster = cluster
    yield puppet
    for each in made:
        each.close()
    others_go_on(service)
    for unfinished in service.get("/v1/jobs", state=["queued", "running"])["jobs"]:
        service.coordinator.http.post(f"/v1/jobs/{unfinished['id']}/cancel")
    metrics = service.coordinator.http.get("/metrics").text
    assert "sigmaq_epochs_total 1.0" in metrics
    assert 'sigmaq_leases_lost_total{cluster="us"}' not in metrics
    assert "Traceback" not in service.coordinator.output
    assert not service.sql("SELECT 1 FROM outputs WHERE stdout = 'forged'")
    check_invariants(service.sql)


def others_go_on(service):
    (id,) = service.submit(job(us=[0.0] * 4))
    service.wait_for_state(id, "succeeded")
    assert service.attempts(id) == ["succeeded"] * 4


def subjob_of(service, job_id):
    return service.value("SELECT id FROM subjobs WHERE job_id = :id", id=job_id)


def take(puppet):
    """The start of the next task that it is given."""

    def granted():
        puppet.beat()
        return puppet.claim(idle=puppet.standing.machines[:1])[1][-2]

    ((machines, _, _, (subjob, task, attempt, *_)),) = wait_for(granted)
    return Start(subjob, task, attempt, machines[0], time.time())


def recorded(puppet):
    wait_for(lambda: puppet.beat() and puppet.standing.recorded == puppet.standing.seq)


def test_it_cannot_report_on_tasks_that_it_cannot_have_been_given(service, site):
    puppet, own = site().join(), {site.cluster: [1.0]}
    elsewhere = {"name": "listed", "subjobs": [{"any_of": ["us"], "tasks": [gated("open", 3)]}]}
    jobs = service.submit(
        job("theirs", us=[gated("open", 3)]),
        elsewhere,
        job("unreleased", **own, release=3600),
        job("waiting", **own) | {"after": ["theirs"]},
    )
    wait_for(lambda: sum(len(service.attempts(id)) for id in jobs) == 2)
    epoch, (machine,) = puppet.standing.epoch, puppet.standing.machines
    for id in jobs:
        starts = [Start(subjob_of(service, id), task, 1, machine, time.time()) for task in range(3)]
        ended = [Outcome(start, start.at, FORGED) for start in starts]
        replies = [
            puppet.ask("announce", epoch, starts),
            puppet.ask("show", epoch, 0, [Progress(start, "forged", "") for start in starts], 0),
            puppet.claim(started=starts, returned=[start.key for start in starts]),
            puppet.claim(ended=ended),
            puppet.ask("resend", epoch, ended),
            puppet.ask("sync", epoch, ended, starts, []),
        ]
        assert {status for status, _ in replies} == {Status.DONE}
    recorded(puppet)
    assert puppet.claim(idle=[machine])[1][-2:] == [[], []]
    assert not service.sql("SELECT 1 FROM attempts WHERE cluster = :name", name=site.cluster)
    (service.folder / "open").touch()
    for id in jobs[:2]:
        service.wait_for_state(id, "succeeded")
        assert service.attempts(id) == ["succeeded"] * 3


def test_it_cannot_have_queued_tasks_loaded_again_or_skip_attempts(service, site):
    puppet = site().join()
    (id,) = service.submit(job(**{site.cluster: [1.0] * 5}))
    wait_for(lambda: puppet.beat() and puppet.standing.queued == 5)
    starts = [Start(subjob_of(service, id), task, 1, 0, time.time()) for task in range(5)]
    for _ in range(3):
        puppet.ask("announce", puppet.standing.epoch, starts)
        puppet.claim(returned=[start.key for start in starts])
        puppet.claim(started=[starts[0]._replace(attempt=2**30)])
        recorded(puppet)
        others_go_on(service)
    puppet.beat()
    assert (puppet.standing.queued, service.attempts(id)) == (5, [])


def test_it_gets_its_own_parcels_alone(service, site):
    puppet, digests = site().join(), {}
    for cluster in ("us", site.cluster):
        (file := service.folder / "attached").write_text(f"for {cluster} {site.cluster}")
        workload = {"jobs": [job(**{cluster: [{"command": "true"}]}) | {"files": [str(file)]}]}
        (accepted,) = service.post("/v1/batches", with_parcels(workload))["jobs"]
        query = "SELECT digest FROM job_parcels WHERE job_id = :id"
        digests[accepted["id"]] = service.value(query, id=accepted["id"])
    found = [puppet.ask("piece", id, each, 0)[0] for id in digests for each in digests.values()]
    assert found == [Status.NO_PARCEL] * 3 + [Status.DONE]


def test_it_cannot_pass_for_another_worker_or_cluster(service, site):
    victim = service.sql("SELECT id, queue FROM workers WHERE cluster = 'us'")[0]
    neighbour = site().join()
    neighbours_id = service.value("SELECT id FROM workers WHERE cluster = :name", name=site.cluster)
    for id in (victim.id, neighbours_id):
        puppet = site(id=id, cluster="us", queue=victim.queue)
        puppet.id = id
        assert puppet.ask("sync", neighbour.standing.epoch, [], [], [])[0] is Status.STALE
        assert puppet.join().standing.machines != neighbour.standing.machines
        assert puppet.ask("leave")[0] is Status.DONE
        assert neighbour.beat()[0] is Status.DONE
    service.wait_for_machines(site.cluster, 1)
    assert service.sql("SELECT id, queue FROM workers WHERE cluster = 'us'") == [victim]


def test_it_cannot_name_machines_that_are_not_its_own(site):
    neighbour = site().join()
    for theirs in (neighbour.standing.machines[0], 999):
        start = Start(1, 0, 1, theirs, 0.0)
        lies = [
            {"idle": [theirs]},
            {"changed": [theirs]},
            {"away": [theirs]},
            {"holds": [Hold([theirs], 1, 0.0, 1.0)]},
            {"started": [start]},
            {"ended": [Outcome(start, 0.0, FORGED)]},
        ]
        for lie in lies:
            neighbour.beat()
            puppet = site().join()
            assert puppet.claim(**lie) == (
                Status.REFUSED,
                b"it names a machine that is not its own",
            )
            wait_for(lambda: not puppet.is_open)  # noqa: B023


def test_it_cannot_make_redis_seem_to_have_gone_back(site):
    puppet = site().join()
    assert puppet.beat(seq=2**50)[1]
    assert puppet.claim(seq=2**50)[0] is Status.DONE
    assert puppet.ask("show", puppet.standing.epoch, 2**50, [], 0)[0] is Status.DONE


def test_a_result_that_is_not_json_fails_its_task_and_reaches_no_other(service, site):
    puppet = site().join()
    child = job("child", us=[{"call": "chores:echo", "inputs": {"given": "parent"}}])
    parent, child = service.submit(job("parent", **{site.cluster: [{"command": "true"}]}), child)
    start = take(puppet)
    puppet.claim(ended=[Outcome(start, start.at, Ending("succeeded", 0, result='1],"x":[2'))])
    service.wait_for_state(child, "cancelled")
    assert "not JSON" in service.get(f"/v1/jobs/{parent}")["error"]


TICKET = 4, 0  # with a later one, it would never get another task
ODD = [None, True, -1, 0, 1, 7, 2**31, 2**53, 2**64 - 1, 1e-320, 1e308, -1e308, 0.5, [], [[]], {}]
ODD += ["", "\0", '"]]', "%s%d", "x" * 70_000, "failed", "lost", "cancelled", "unfit", [0], [0, 0]]


def places_in(value, path=()):
    for index, item in enumerate(value if isinstance(value, list) else ()):
        yield (*path, index)
        yield from places_in(item, (*path, index))


def spoilt(rng, request):
    """With one odd value that gets past the parser, which must refuse the rest cleanly."""
    lane = wire.LANES[request[0]]
    while True:
        holder = copy = orjson.loads(encode(request))
        *path, last = rng.choice(list(places_in(copy)))
        for index in path:
            holder = holder[index]
        holder[last] = rng.choice(ODD)
        with suppress(BreachError):
            if (*path, last) != TICKET and read_request(lane, text := orjson.dumps(copy)):
                return lane, text


def test_no_value_in_any_field_costs_an_epoch(service, site):
    rng, puppet = random.Random(0), site(speeds=[2.0, 1.0]).join()
    # Each has a program of its own, as a worker that is unfit for one gets no more like it.
    tasks = [{"command": f"program{number}", "retries": 1} for number in range(2000)]
    service.submit(job(**{site.cluster: tasks}))
    for _ in range(400):
        start, epoch = take(puppet), puppet.standing.epoch
        state = rng.choice(["succeeded", "failed"])
        ended = [Outcome(start, start.at, Ending(state, 1, "why", None, "1", "a", "b", None, 1, 1))]
        holds = [Hold([1], 1, start.at, 1.0, 1, 1)]
        ahead = Ahead(0.002, 0.0, 0, 10.0, 0.001, 1.0, {str(start.subjob): 0.001})
        puppet.tickets += 1
        claim = Claim(puppet.tickets, ended, [start], holds, [start.key], [0, 1], [1], [], ahead)
        requests = [
            *[["claim", puppet.id, epoch, 0, claim]] * 6,
            ["sync", puppet.id, epoch, ended, [start], holds],
            ["show", puppet.id, epoch, 0, [Progress(start, "out", "err")], 0],
        ]
        status, answer = puppet.say(*spoilt(rng, rng.choice(requests)))
        if status is Status.REFUSED:
            wait_for(puppet.reconnects)
        elif isinstance(answer, list):  # or it would soon have all of the tasks in stock
            puppet.claim(returned=[Assignment(*each).key for _, each in Answer(*answer).prefetched])
    for number in range(100):
        newcomer = ["beat", f"{number:x}", epoch, 0, puppet.hello._replace(admitted=False)]
        if puppet.say(*spoilt(rng, newcomer))[0] is Status.REFUSED:  # for its size
            wait_for(puppet.reconnects)
    recorded(puppet)
    ran = service.sql("SELECT * FROM task_runs WHERE cluster = :name", name=site.cluster)
    assert {"succeeded", "failed", "lost"} <= {each.state for each in ran}
    assert service.get("/v1/clusters")


def test_one_claim_for_a_thousand_machines_does_not_hold_redis_for_them_all(service, site):
    puppet = site(speeds=[2.0] * 500 + [1.0] * 500).join()
    service.submit(job(**{site.cluster: [{"duration": 1, "count": 2000}]}))
    wait_for(lambda: puppet.beat() and puppet.standing.queued == 2000)
    machines = puppet.standing.machines
    answer = Answer(*puppet.claim(away=machines[:500], idle=machines[500:])[1])
    assert 0 < len(answer.grants) < 100 and answer.retry_in == 0


@pytest.mark.parametrize(
    "frames",
    [
        ["text"],
        [b"\xff" * 20],
        [bytes(wire.LARGEST_FRAME + 1)],
        [Slice(Lane.CLAIM, b"[", 2**31, 100).packed()],
        [Slice(Lane.CLAIM, b"[" * 200_000, 0, 100).packed()],
        [Slice(Lane.WAKE_UP, b"[]", 0, 100).packed()],
        [Slice(Lane.CLAIM, b"[", 10, 100).packed()] * 10_000,
    ],
    ids=["text", "noise", "huge frame", "huge request", "deep", "wrong lane", "out of turn"],
)
def test_what_is_no_request_ends_the_connection(site, frames):
    puppet = site().join()
    with suppress(ConnectionClosed):
        for frame in frames:
            puppet.connection.send(frame)
    wait_for(lambda: not puppet.is_open, 3)  # sooner than silence would


def test_a_flood_of_pings_ends_the_connection(site):
    puppet = site().join()
    with pytest.raises(ConnectionClosed):
        for _ in range(1_000_000):
            puppet.connection.ping()


def test_a_flood_of_reports_is_held_back_while_the_others_go_on(service, site):
    puppets, over, held_back = [site().join() for _ in range(4)], threading.Event(), []

    def flood(puppet):
        start = Start(1, 0, 1, puppet.standing.machines[0], 0.0)
        ended = [Outcome(start, 0.0, FORGED)] * 10_000
        while not over.is_set():
            puppet.beat()
            held_back.append(puppet.ask("resend", puppet.standing.epoch, ended)[0] is Status.LATER)

    threads = [threading.Thread(target=flood, args=[each]) for each in puppets]
    for thread in threads:
        thread.start()
    try:
        wait_for(lambda: any(held_back), 60)
        for _ in range(3):
            others_go_on(service)
            assert service.redis.call("MEMORY", "USAGE", "sigmaq:reports") < 16 * 2**20
    finally:
        over.set()
        for thread in threads:
            thread.join()


def test_a_flood_of_workers_is_held_back(service, site):
    puppet, refusals = site(speeds=[1.0] * 1000), []
    for number in range(30):
        puppet.id = f"{number:x}"
        status, body = puppet.ask("beat", 0, 0, puppet.hello)
        refusals += [body] * (status is Status.LATER)
    assert len(refusals) == 20 and b"10,000 machines" in refusals[0]
    others_go_on(service)
    assert service.machines(site.cluster) <= allowances.MOST_MACHINES
    status, why = site(speeds=[1.0] * 1025).beat()
    assert status is Status.REFUSED and b"speeds" in why


def test_a_site_that_keeps_being_refused_is_kept_out_for_a_while(site):
    with pytest.raises(LinkError, match="too many connections"):
        for _ in range(2000):
            site().say(Lane.CLAIM, b"nonsense")


def test_a_silent_worker_loses_its_connection_and_its_task(service, site):
    puppet = site().join()
    task = {"any_of": [site.cluster, "us"], "tasks": [{"command": "true"}]}
    service.post("/v1/clusters/us/drain")
    (id,) = service.submit({"name": "movable", "subjobs": [task]})
    take(puppet)
    service.post("/v1/clusters/us/resume")
    service.wait_for_state(id, "succeeded")
    assert sorted(service.attempts(id)) == ["lost", "succeeded"]
    wait_for(lambda: not puppet.is_open)
