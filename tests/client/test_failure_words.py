"""What a failure and a retry tell the user."""

import pytest

from sigmaq import JobFailedError
from tests.harness.deployment import job


@pytest.mark.long
def test_only_a_final_failure_is_quoted(service, client):
    script = (
        'echo "task $SIGMAQ_TASK_INDEX, attempt $SIGMAQ_ATTEMPT" >&2; '
        "test $SIGMAQ_TASK_INDEX != 2 -a $SIGMAQ_ATTEMPT = 2"
    )
    batch = client.submit(job(eu=[{"command": script, "count": 3, "retries": 1}]))
    with pytest.raises(JobFailedError, match="task 2 on eu"):
        client.wait(batch)
    id = batch.jobs["job"]
    done = service.cli("wait", id)
    assert done.returncode == 1
    assert "task 2, attempt 2" in done.stderr
    assert "attempt 1" not in done.stderr
    (outcome,) = service.post("/v1/outcomes", {"ids": [[id, id]]})["jobs"]
    assert outcome["failure"]["stderr"] == "task 2, attempt 2\n"


def test_a_retry_says_that_it_uses_the_files_as_they_were(service, client, tmp_path, caplog):
    (file := tmp_path / "code.sh").write_text("false")
    later = {"command": "true", "env": {"files": "x" * 90_000}}  # a parcel, but not of files
    plain, attached, parent = client.submit(
        [
            job("plain", eu=[later], release=3600),
            job("attached", eu=[{"command": "true"}], release=3600) | {"files": [str(file)]},
            job("parent", eu=[0], release=3600),
        ]
    ).jobs.values()
    client.submit(job(eu=[{"command": "true"}]) | {"files": [str(file)], "after": [parent]})
    for id in (plain, attached, parent):
        client.cancel(id)
    service.wait_until_settled()
    client.retry(plain)
    assert not caplog.text
    client.retry(parent)  # its child comes back with it
    assert "as they were submitted" in caplog.text
    assert "as they were submitted" in service.cli("retry", attached).stderr
