"""Every route, as another user, as a site, and as the roles that may do more."""

import re

import pytest

from tests.harness.deployment import job
from tests.harness.waiting import wait_for

SECRET = "s3cr3t"  # in the owner's commands, arguments, variables, output, results and errors
OPEN = {"GET /healthz", "GET /readyz"}
# What a user gets for another's job. A new route fails the tests below until it is listed.
STATUSES = {
    200: [
        *OPEN,
        "GET /metrics",
        "GET /v1/overview",
        "GET /v1/batches",
        "GET /v1/batches/{id}",
        "GET /v1/batches/{id}/placements",
        "GET /v1/batches/{id}/graph",
        "GET /v1/jobs",
        "GET /v1/progress",
        "GET /v1/jobs/{id}",
        "GET /v1/jobs/{id}/attempts",
        "GET /v1/jobs/{id}/explain",
        "POST /v1/cancellations",  # which lists it as refused
        "GET /v1/clusters",
        "GET /v1/plan",
        "GET /v1/timeline",
        "GET /v1/users",
    ],
    403: [
        "POST /v1/batches",  # with it as an input
        "POST /v1/previews",  # likewise
        "GET /v1/jobs/{id}/results",
        "POST /v1/jobs/{id}/cancel",
        "POST /v1/jobs/{id}/reweight",
        "POST /v1/jobs/{id}/retry",
        "POST /v1/outcomes",
        "PUT /v1/clusters/{name}",
        "POST /v1/clusters/{name}/drain",
        "POST /v1/clusters/{name}/resume",
        "POST /v1/prune",
        "GET /v1/tokens",
        "POST /v1/tokens",
        "PATCH /v1/tokens/{name}",
        "DELETE /v1/tokens/{name}",
    ],
}
EXPECTED = {route: status for status, routes in STATUSES.items() for route in routes}


def routes(service):
    paths = service.get("/openapi.json")["paths"]
    return {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}


def ask(user, route, target, **params):
    method, path = route.split()
    taking = {"jobs": [job(eu=[{"call": "chores:nothing", "inputs": {"x": target["id"]}}])]}
    bodies = {
        "POST /v1/batches": taking,
        "POST /v1/previews": taking,
        "POST /v1/cancellations": {"ids": [target["id"]]},
        "POST /v1/jobs/{id}/reweight": {"weight": 0},
        "POST /v1/outcomes": {"ids": [[target["id"], target["id"]]]},
        "PUT /v1/clusters/{name}": {"machines": 9},
        "POST /v1/prune": {"older_than": 0},
        "POST /v1/tokens": {"name": "own", "role": "admin"},
        "PATCH /v1/tokens/{name}": {"share": 100},
    }
    number = target["batch_id" if "batches" in path else "id"]
    name = user.name if "tokens" in path else "eu"
    address = re.sub("{id}", str(number), path).replace("{name}", name)
    params |= {"ids": target["id"]}
    return user.http.request(method, address, json=bodies.get(route), params=params)


@pytest.fixture
def targets(service, new_user):
    """A job that succeeded, one that failed, one cancelled for that, and one still running."""
    owner = new_user()
    telling = {"command": f"echo {SECRET} $KEY; echo {SECRET} >&2", "env": {"KEY": SECRET}}
    *ended, going = owner.submit(
        job("good", eu=[telling, {"call": "chores:later", "args": [SECRET]}]),
        job("bad", eu=[{"call": f"chores:{SECRET}"}]),
        job("below", eu=[0.0], after=("bad",)),
        job("going", eu=[600.0, {"call": f"{SECRET}:refused"}], fail_fast=False),
    )
    for id, state in zip(ended, ["succeeded", "failed", "cancelled"], strict=True):
        service.wait_for_state(id, state)
    wait_for(lambda: "failed" in service.attempts(going))
    yield [service.get(f"/v1/jobs/{id}") for id in (*ended, going)]
    service.post(f"/v1/jobs/{going}/cancel")


def test_no_route_lets_a_user_change_or_read_anothers_job(service, new_user, targets):
    assert routes(service) == EXPECTED.keys()
    other, reader = new_user(), new_user(role="read")
    changeable = "SELECT job_id, state, weight FROM job_status ORDER BY job_id"
    before = service.sql(changeable)
    telling = set()
    for route, status in EXPECTED.items():
        for target in targets:
            answer = ask(other, route, target)
            assert SECRET not in answer.text, route
            assert answer.status_code == status, (route, answer.text)
            if SECRET in ask(reader, route, target).text:
                telling.add(route.split("/")[-1])
    assert service.sql(changeable) == before
    assert telling >= {"jobs", "{id}", "attempts", "explain", "results", "outcomes", "clusters"}
    assert ask(other, "GET /v1/jobs/{id}/attempts", targets[0], output=True).status_code == 403


def test_a_worker_token_opens_no_route(service, new_user):
    site = new_user(role="worker", cluster="eu")
    anything = {"id": 1, "batch_id": 1}
    for route in routes(service) - OPEN:
        answer = ask(site, route, anything)
        assert answer.status_code == 403, route
        assert "a worker token is only for `sigmaq worker`" in answer.text
