"""A coordinator that does not answer stalls no event loop."""

import asyncio

import pytest

from tests.harness.deployment import job
from tests.harness.waiting import wait_for


@pytest.mark.long
def test_a_loop_submits_and_cancels_while_the_coordinator_is_paused(deployment, connect):
    deployment.start()
    deployment.submit(job(idle=[1.0]), clusters=[{"name": "idle", "machines": 1}])
    client = connect()
    stored = client.executor().submit(abs, 1)
    pool = client.executor()
    left = pool.submit(abs, 3)
    assert stored.job_id and left.job_id

    async def main():
        """The coordinator resumes only after this has returned, so no step may wait for it."""
        unsent = client.executor(on="idle").submit(abs, 2)
        for future in (stored, unsent):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(asyncio.wrap_future(future), 0.01)
        pool.shutdown(wait=False, cancel_futures=True)
        return unsent

    deployment.coordinator.pause()
    try:
        unsent = asyncio.run(main())
        assert stored.cancelled() and unsent.cancelled()
    finally:
        deployment.coordinator.resume()
    for future in (stored, unsent, left):
        wait_for(lambda future=future: deployment.state(future.job_id) == "cancelled")
