"""A warm child is invisible, as seen through a whole deployment."""

import sys

import pytest

from tests.harness.deployment import Deployment, job
from tests.harness.invariants import check_invariants
from tests.harness.waiting import wait_for
from tests.tasks.machine import write


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Cluster `one` has one machine, and `two` has two."""
    deployed = Deployment(tmp_path_factory.mktemp("warmth"), lease=10)
    try:
        deployed.start()
        deployed.start_worker("one", 1, "--allow-module", "*", env={"CELERY_RESULT_BACKEND": "x"})
        deployed.start_worker("two", 2, "--allow-module", "*")
        yield deployed
        check_invariants(deployed.sql)
    finally:
        deployed.close()


def attempts(service, job_id):
    return service.get(f"/v1/jobs/{job_id}/attempts", output=True)["attempts"]


def run(service, task, cluster="one", state="succeeded"):
    (job_id,) = service.submit(job(**{cluster: [task]}))
    service.wait_for_state(job_id, state)
    return job_id


def results(service, task, cluster="one"):
    found = service.get(f"/v1/jobs/{run(service, task, cluster)}/results")
    return [each["result"] for each in found["results"]]


def test_each_job_sees_its_own_settings(service):
    write(service.folder / "db.py", "import os\nDB = os.environ.get('DB')\ndef name(): return DB")
    for env in ({"DB": "staging"}, {"DB": "prod"}, {}):
        assert results(service, {"call": "db:name", "env": env}) == [env.get("DB")]


def test_a_job_after_an_edit_runs_the_new_code_on_every_machine(service):
    write(
        service.folder / "app.py",
        """
        import os, pathlib, time, helper
        def rate():
            pathlib.Path(f"met-{helper.RATE}-{os.environ['SIGMAQ_SLOT']}").touch()
            while len(list(pathlib.Path().glob(f"met-{helper.RATE}-*"))) < 2:
                time.sleep(0.01)
            return helper.RATE
        """,
    )
    for rate, count in ((1, 2), (2, 6)):
        write(service.folder / "helper.py", f"RATE = {rate}")
        assert results(service, {"call": "app:rate", "count": count}, "two") == [rate] * count


def test_one_job_does_not_harm_the_next(service):
    write(
        service.folder / "messy.py",
        """
        import io, os, signal, sys
        def harm():
            os.environ["SECRET"] = "x"
            sys.stdout = io.StringIO()
            signal.alarm(30)
        def look():
            print(os.environ.get("SECRET"), signal.alarm(0))
        """,
    )
    run(service, {"call": "messy:harm"})
    assert attempts(service, run(service, {"call": "messy:look"}))[0]["stdout"] == "None 0\n"


def test_tasks_get_another_programs_celery_settings(service):
    assert results(service, {"call": "os:getenv", "args": ["CELERY_RESULT_BACKEND"]}) == ["x"]


def test_a_result_that_cannot_be_stored_is_not_retried(service):
    job_id = run(service, {"call": "chores:unserialisable", "retries": 3}, state="failed")
    assert service.attempts(job_id) == ["failed"]


@pytest.mark.parametrize(
    ("grace", "printed"), [([], "so far\nsaved\n"), (["--grace=0"], "so far\n")]
)
def test_output_shows_at_once_and_a_cancelled_task_has_its_grace(service, grace, printed):
    write(
        service.folder / "save.py",
        """
        import signal, sys, time
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(time.sleep(1) or print("saved")))
        print("so far")
        time.sleep(60)
        """,
    )
    done = service.cli("submit", "--on=one", *grace, "--", f"{sys.executable} save.py; true")
    assert done.returncode == 0, done.stderr
    job_id = service.value("SELECT max(id) FROM jobs")
    wait_for(lambda: [each["stdout"] for each in attempts(service, job_id)] == ["so far\n"])
    service.post(f"/v1/jobs/{job_id}/cancel")
    service.wait_until_settled()
    assert attempts(service, job_id)[0]["stdout"] == printed
