"""Redis undoes nothing when a script fails, and a claim asked again must not pass for answered."""

import pytest

from sigmaq_workers.protocol.claims import Claim
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import Ending, LinkError, Outcome, StaleError, Start
from sigmaq_workers.protocol.worker_link import Lease, WorkerLink

LEASE = Lease("worker", 1, [0])
OUTCOME = Outcome(Start(1, 0, 1, 0, 10.0), 11.0, Ending("succeeded"))


@pytest.fixture
def links(deployment):
    """An epoch that has begun, and whose first update has yet to come."""
    url = deployment.start_redis().url
    coordinator, worker = CoordinatorLink(url), WorkerLink(url, "eu", 5)
    coordinator.reset("eu", LEASE.epoch, 10.0, {LEASE.worker: LEASE.machines})
    return coordinator, worker


def report(worker):
    return worker.claim(LEASE, 0, Claim(1, [OUTCOME.encoded()], changed=[0], idle=[0]))


def test_an_outcome_reported_before_the_epoch_s_first_update_is_kept(links):
    coordinator, worker = links
    assert report(worker).grants == []
    assert report(worker).grants == []
    assert [each.ended for each in coordinator.read(10).reports] == [[OUTCOME]]


def test_a_claim_that_fails_halfway_forces_a_new_epoch(deployment, links):
    _, worker = links
    deployment.redis.call("ACL SETUSER", "default", "-xadd")
    with pytest.raises(LinkError, match=r"(?i)permission|can't run"):
        report(worker)
    deployment.redis.call("ACL SETUSER", "default", "+xadd")
    with pytest.raises(StaleError):
        report(worker)
