from contextlib import ExitStack
from itertools import count

import httpx
import pytest

from tests.harness.deployment import Deployment
from tests.harness.invariants import check_invariants


class User:
    """The holder of a token."""

    def __init__(self, service, name, secret):
        self.service = service
        self.name = name
        self.secret = secret
        headers = {"Authorization": f"Bearer {secret}"}
        self.http = httpx.Client(
            base_url=service.coordinator.url, headers=headers, trust_env=False, verify=False
        )

    def post(self, *jobs, key=None, **workload):
        headers = {"Idempotency-Key": key} if key else {}
        return self.http.post("/v1/batches", json={"jobs": jobs, **workload}, headers=headers)

    def submit(self, *jobs, **workload):
        answer = self.post(*jobs, **workload)
        assert answer.is_success, answer.text
        return [each["id"] for each in answer.json()["jobs"]]

    def cli(self, *arguments):
        return self.service.cli(*arguments, env={"SIGMAQ_TOKEN": self.secret})


@pytest.fixture(scope="package")
def service(tmp_path_factory):
    """Shared by these tests, with two machines at eu and none at `idle`."""
    deployed = Deployment(tmp_path_factory.mktemp("users"), lease=5)
    try:
        deployed.start("--fair-share", eu=2)
        deployed.coordinator.http.put("/v1/clusters/idle", json={"machines": 1})
        yield deployed
        check_invariants(deployed.sql)
        assert "Traceback" not in deployed.logs()
    finally:
        deployed.close()


_NUMBERS = count(1)


@pytest.fixture
def new_user(service):
    with ExitStack() as clients:

        def create(name=None, role="user", **settings):
            name = name or f"{role}-{next(_NUMBERS)}"
            made = service.post("/v1/tokens", {"name": name, "role": role, **settings})
            user = User(service, name, made["token"])
            clients.callback(user.http.close)
            return user

        yield create
