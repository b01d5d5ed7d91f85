"""What a user may do with their own jobs, and the indirect ways to another's."""

import json

import pytest

import sigmaq
from sigmaq.client.parcels import encoded, packed
from tests.harness.deployment import job
from tests.harness.waiting import wait_for

FAILING = {"call": "chores:s3cr3t"}


def settled(service, *ids):
    unsettled = "SELECT id FROM jobs WHERE settled_at IS NULL"
    wait_for(lambda: not {id for (id,) in service.sql(unsettled)}.intersection(ids))


def test_a_user_runs_reads_and_changes_their_own_jobs(service, new_user):
    ada = new_user()
    with sigmaq.Client(service.coordinator.url, ada.secret) as client:
        (first,) = ada.submit(job(eu=[{"call": "chores:later", "args": [7]}]))
        (second,) = ada.submit(job(eu=[{"call": "chores:later", "inputs": {"value": first}}]))
        client.wait([second])
        assert client.results(second)[0].result == [7]
        (waiting,) = ada.submit(job(idle=[1.0]))
        client.reweight(waiting, 3)
        client.cancel(waiting)
        client.cancel(client.retry(waiting))


def test_waiting_for_anothers_job_tells_nothing_but_that_it_failed(service, new_user):
    ada, bob = new_user(), new_user()
    (parent,) = ada.submit(job(eu=[FAILING]))
    child, grandchild = bob.submit(
        job("a", eu=[0.0], after=(parent,)), job("b", eu=[0.0], after=("a",))
    )
    settled(service, parent, child, grandchild)
    assert "s3cr3t" in ada.http.get(f"/v1/jobs/{parent}").json()["error"]
    for id in (child, grandchild):
        assert bob.http.get(f"/v1/jobs/{id}").json()["error"] == f"job {parent} did not succeed"
        answers = [
            bob.http.get(f"/v1/jobs/{id}/explain"),
            bob.http.post("/v1/outcomes", json={"ids": [[id, id]]}),
            bob.http.post("/v1/cancellations", json={"ids": [id]}),
        ]
        assert all(each.is_success and "s3cr3t" not in each.text for each in answers)


def test_a_retry_brings_back_no_other_users_job(service, new_user):
    ada, bob = new_user(), new_user()
    (parent,) = ada.submit(job("parent", idle=[1.0]))
    (bobs,) = bob.submit(job("bob's", eu=[0.0], after=(parent,)))
    own = ada.submit(job("own", eu=[0.0], after=(parent,)), job("below", eu=[0.0], after=(bobs,)))
    ada.http.post(f"/v1/jobs/{parent}/cancel")
    settled(service, parent, bobs, *own)
    again = ada.http.post(f"/v1/jobs/{parent}/retry").json()["jobs"]
    assert [each["name"] for each in again] == ["parent", "own"]
    (revived,) = bob.http.post(f"/v1/jobs/{bobs}/retry").json()["jobs"]
    assert service.get(f"/v1/jobs/{revived['id']}")["parents"][0]["id"] == again[0]["id"]
    service.post(f"/v1/jobs/{again[0]['id']}/cancel")


def test_a_digest_alone_does_not_give_anothers_files(new_user, tmp_path):
    (tmp_path / "notes.txt").write_text("private")
    parcel = packed([str(tmp_path / "notes.txt")])
    attaching = job(eu=[{"command": "true"}], files=(parcel.digest,))
    ada, bob = new_user(), new_user()
    unknown = bob.post(attaching)
    ada.submit(attaching, parcels=encoded([parcel]))
    refused = bob.post(attaching)
    assert (refused.status_code, refused.text) == (409, unknown.text)
    ada.submit(attaching)
    bob.submit(attaching, parcels=encoded([parcel]))


def test_a_users_submission_declares_no_cluster(service, new_user):
    ada = new_user()
    clusters = [{"name": "new", "machines": 5}, {"name": "idle", "machines": 50}]
    refused = ada.post(job(new=[1.0]), clusters=clusters)
    assert refused.status_code == 403
    assert "cannot declare" in refused.text
    ada.submit(job(eu=[0.0]), clusters=clusters)
    known = service.sql("SELECT cluster, machines FROM cluster_status ORDER BY cluster")
    assert known == [("eu", 2), ("idle", 1)]


def test_a_dry_run_refuses_what_the_role_could_not_submit(new_user):
    ada, bob = new_user(), new_user()
    (parent,) = ada.submit(job(eu=[0.0]))
    taking = {"jobs": [job(eu=[{"call": "chores:later", "inputs": {"value": parent}}])]}
    declaring = {"jobs": [job(new=[1.0])], "clusters": [{"name": "new", "machines": 5}]}
    assert ada.http.post("/v1/previews", json=taking).is_success
    for workload in (taking, declaring):
        foreseen = bob.http.post("/v1/previews", json=workload)
        assert foreseen.status_code == 403
        assert foreseen.json() == bob.http.post("/v1/batches", json=workload).json()


def test_a_name_that_is_given_out_again_brings_no_jobs_with_it(service, new_user):
    former = new_user("temp")
    (old,) = former.submit(job(eu=[0.0]), key="nightly")
    service.coordinator.http.delete("/v1/tokens/temp")
    present = new_user("temp")
    assert present.http.get(f"/v1/jobs/{old}/results").status_code == 403
    (new,) = present.submit(job(eu=[0.0]), key="nightly")
    listed = present.http.get("/v1/jobs", params={"mine": True}).json()["jobs"]
    assert [each["id"] for each in listed] == [new] != [old]


def test_a_token_keeps_its_jobs_through_a_new_secret_and_new_limits(service, new_user):
    ada = new_user(share=2, max_queued=5)
    (own,) = ada.submit(job(eu=[0.0]))
    changed = service.cli("token", "update", ada.name, "--new-secret", "--unlimited", "--json")
    token = json.loads(changed.stdout)
    assert (token["share"], token["max_queued"]) == (2, None)
    assert ada.http.get("/v1/jobs").status_code == 401
    headers = {"Authorization": f"Bearer {token['token']}"}
    assert ada.http.get(f"/v1/jobs/{own}/results", headers=headers).is_success


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"role": "worker"}, "--cluster NAME"),
        ({"role": "user", "cluster": "eu"}, "is for --role worker"),
        ({"role": "read", "share": 2}, "submits nothing"),
        ({"role": "worker", "cluster": "eu", "max_queued": 0}, "submits nothing"),
        ({"role": "user", "share": 0}, "share"),
        ({"role": "user", "max_queued": -1}, "max_queued"),
    ],
)
def test_a_token_that_makes_no_sense_is_refused(service, settings, complaint):
    answer = service.coordinator.http.post("/v1/tokens", json={"name": "odd", **settings})
    assert answer.status_code == 422
    assert complaint in answer.text


@pytest.mark.long
def test_wide_selectors_pass_over_others_jobs(service, new_user):
    ada, bob = new_user(), new_user()
    (first,) = ada.submit(job(idle=[1.0]))
    (bobs,) = bob.submit(job(idle=[1.0]))
    (last,) = ada.submit(job(idle=[1.0]))
    (failed,) = bob.submit(job(eu=[FAILING]))
    assert ada.cli("reweight", f"{first}-{last}", 4).stdout.count("has weight 4") == 2
    assert ada.cli("logs", f"{first}-{failed}").returncode == 0
    waited = ada.cli("wait", failed)
    assert (waited.returncode, "s3cr3t" in waited.stderr) == (1, False)
    assert "is this token's" in ada.cli("cancel", f"{bobs}-{bobs}").stderr
    named = ada.cli("reweight", f"{bobs},{last}", 5)
    assert (named.returncode, named.stdout.count("has weight 5")) == (2, 1)
    assert ada.cli("cancel", "all").returncode == 0
    assert [service.state(id) for id in (first, bobs, last)] == ["cancelled", "queued", "cancelled"]
    shown = ada.cli("status", last).stdout
    assert shown.count(f"by {ada.name}") == 3
    assert ", from 4" in shown
    bob.http.post(f"/v1/jobs/{bobs}/cancel")


def test_changes_are_recorded_and_shown(service, new_user):
    ada, operator = new_user(), new_user(role="admin")
    (id,) = ada.submit(job(idle=[1.0]))
    ada.http.post(f"/v1/jobs/{id}/reweight", json={"weight": 3})
    for _ in range(2):
        operator.http.post(f"/v1/jobs/{id}/cancel")
        operator.http.post("/v1/clusters/idle/drain")
    assert service.get("/v1/clusters")["clusters"][1]["drained_by"] == operator.name
    assert operator.http.post("/v1/clusters/idle/resume").json()["drained_by"] is None
    logged = service.sql(
        "SELECT changed_by, action, job_id, cluster, old_weight, new_weight FROM audit_log "
        "WHERE changed_by IN (:ada, :operator) ORDER BY changed_at",
        ada=ada.name,
        operator=operator.name,
    )
    assert logged == [
        (ada.name, "reweight", id, None, 1, 3),
        (operator.name, "cancel", id, None, None, None),
        (operator.name, "drain", None, "idle", None, None),
        (operator.name, "resume", None, "idle", None, None),
    ]
    changes = ada.http.get(f"/v1/jobs/{id}").json()["changes"]
    assert [each["changed_by"] for each in changes] == [ada.name, operator.name]
    summary = ada.http.get(f"/v1/jobs/{id}/explain").json()["summary"]
    assert summary == f"the job was cancelled by {operator.name}"


def test_a_dry_run_meets_the_limit(new_user):
    ada = new_user(max_queued=2)
    fitting, excessive = (
        ada.http.post("/v1/previews", json={"jobs": [job(idle=[1.0] * tasks)]}) for tasks in (2, 3)
    )
    assert (fitting.status_code, excessive.status_code) == (200, 409)
    assert "this would add 3" in excessive.text


def test_an_executors_future_fails_with_the_limit(service, new_user):
    ada = new_user(max_queued=3)
    with sigmaq.Client(service.coordinator.url, ada.secret) as client:
        pool = client.executor(on="idle")
        fitting = pool.spread(abs, {"idle": [1, 2, 3]})
        with pytest.raises(sigmaq.ConflictError, match=r"3 tasks queued .* has 3, .* would add 1"):
            pool.submit(abs, 4).result(30)
        assert fitting.cancel()
