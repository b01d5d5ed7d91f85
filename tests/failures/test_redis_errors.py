"""A Redis that answers with errors, fails over, or is set up differently."""

import time

import pytest

from sigmaq.errors import InputError
from sigmaq_workers.protocol.address import url_options
from tests.harness import redis_faults
from tests.harness.deployment import job
from tests.harness.tasks import counted, gated, lines
from tests.harness.waiting import wait_for
from tests.service.test_security import secured_redis

# What /v1/overview must say of each. A full Redis takes sigmaq's writes, so it is no trouble.
SIGNS = {
    "MISCONF": "MISCONF",
    "READONLY": "read",
    "MASTERDOWN": "replica",  # a write is refused as READONLY first
    "NOREPLICAS": "NOREPLICAS",
    "NOPERM": "permissions",
    "NOAUTH": "uthenticat",
    "MAXCLIENTS": "max number of clients",
    "BUSY": "BUSY",
    "LOADING": "loading",
    "OOM": None,
}


def trouble(deployment):
    return deployment.get("/v1/overview")["trouble"] or ""


def status(deployment, path):
    return deployment.coordinator.http.get(path).status_code


def listens_for_wake_ups(redis):
    return any(client["cmd"] == "brpop" for client in redis.call("CLIENT LIST"))


def run_a_job(deployment):
    (job_id,) = deployment.submit(job(eu=[0.0]))
    deployment.wait_for_state(job_id, "succeeded")


@pytest.mark.parametrize(
    "errors",
    [["MISCONF"], pytest.param(list(redis_faults.ERRORS), marks=pytest.mark.long)],
    ids=["a failed snapshot", "every kind"],
)
def test_tasks_go_on_through_error_replies(deployment, errors):
    deployment.lease = 4
    deployment.start_redis(*redis_faults.OPTIONS)
    deployment.start(eu=3)
    (lasting,) = deployment.submit(job(eu=[gated("last")]))
    for error in errors:
        (ending,) = deployment.submit(job(eu=[gated(error)]))
        wait_for(lambda id=ending: f"{id} eu 0" in lines(deployment.folder))
        with redis_faults.answering(deployment.redis, error):
            (deployment.folder / error).touch()  # so that a machine has something to report
            if sign := SIGNS[error]:
                wait_for(lambda sign=sign: sign in trouble(deployment), what=error)
                assert status(deployment, "/readyz") == 503
            time.sleep(1.5)  # Celery asks again each second
            assert status(deployment, "/healthz") == 200
        deployment.wait_for_state(ending, "succeeded")
        wait_for(lambda: listens_for_wake_ups(deployment.redis), what=f"Celery after {error}")
        run_a_job(deployment)
        assert status(deployment, "/readyz") == 200
    (deployment.folder / "last").touch()
    deployment.wait_for_state(lasting, "succeeded")
    assert len(lines(deployment.folder)) == 1 + len(errors)
    assert "Traceback" not in deployment.workers["eu"].output


@pytest.mark.long
def test_an_idle_coordinator_and_its_standby_notice_that_redis_refuses_writes(deployment):
    deployment.start()
    both = deployment.coordinator, deployment.start_coordinator()
    with redis_faults.answering(deployment.redis, "NOREPLICAS"):
        wait_for(lambda: all(each.http.get("/readyz").status_code == 503 for each in both))
    for each in both:
        each.wait_until_ready()


@pytest.mark.long
def test_every_connection_follows_a_failover(deployment):
    deployment.start_redis(*redis_faults.OPTIONS)
    address = deployment.start_proxy()
    deployment.start_coordinator(redis=address.url)
    deployment.start_worker("eu", 2, redis=address.url)
    (job_id,) = deployment.submit(job(eu=[counted(0.1, 100)]))
    wait_for(lambda: lines(deployment.folder))

    def lag():
        ran = len(lines(deployment.folder))
        wait_for(lambda: len(lines(deployment.folder)) >= min(ran + 4, 100))

    old = redis_faults.fail_over(deployment, address, lag)
    deployment.wait_for_state(job_id, "succeeded", 60)
    assert len(lines(deployment.folder)) == 100
    run_a_job(deployment)
    wait_for(lambda: listens_for_wake_ups(deployment.redis))
    assert status(deployment, "/readyz") == 200
    assert old.call("INFO")["errorstat_READONLY"]


def test_a_renamed_info_and_another_program_s_url_options_do_no_harm(deployment):
    redis = deployment.start_redis("--rename-command", "INFO", "")
    options = "protocol=3&decode_responses=True&socket_timeout=0.000001&retry_on_timeout=yes"
    redis.url += f"?{options}&max_connections=1&client_name=queue"
    run_a_job(deployment.start(eu=1))

    redis.call("LPUSH", f"sigmaq:celery:{deployment.value('SELECT queue FROM workers')}", "junk")
    wait_for(lambda: "JSONDecodeError" in deployment.workers["eu"].output)
    run_a_job(deployment)
    assert deployment.workers["eu"].running


@pytest.mark.long
def test_a_tls_url_that_was_written_for_celery_works(deployment):
    url = secured_redis(deployment, "tls")
    unchecked = url.partition("?")[0] + "?ssl_cert_reqs=CERT_NONE"
    deployment.start_coordinator(redis=f"{url}&ssl_cert_reqs=CERT_REQUIRED")
    worker = deployment.start_worker("eu", 1, redis=unchecked)
    run_a_job(deployment)
    assert "could not wake" not in deployment.coordinator.output
    assert "consumer" not in worker.output


@pytest.mark.parametrize(
    ("written", "mode"),
    [("CERT_REQUIRED", 2), ("required", 2), ("CERT_OPTIONAL", 1), ("CERT_NONE", 0), ("None", 0)],
)
def test_certificate_checks_are_read_in_celery_s_spelling_and_redis_s(written, mode):
    assert url_options(f"rediss://localhost?ssl_cert_reqs={written}")["ssl_cert_reqs"] == mode


@pytest.mark.parametrize(
    ("url", "named"),
    [
        ("rediss://:secret@localhost?ssl_cert_reqs=maybe", "required, optional or none"),
        ("redis://:secret@localhost?ssl_cert_reqs=CERT_REQUIRED", "ssl_cert_reqs.*rediss://"),
        ("rediss://:secret@localhost?ssl_ca_cert=ca.pem", "ssl_ca_cert.*ssl_ca_certs"),
        ("rediss://:secret@localhost?ssl_ca_certs=absent.pem", "ssl_ca_certs.*no such file"),
        ("redis://:secret@localhost?db=first", "value for db"),
        ("redis://:secret@localhost?ssl=true", "unknown option"),
        ("redis://:secret@localhost?connection_class=x", "connection_class"),
        ("redis://:secret@localhost/first", "must look like"),
        ("redis://:12?secret=x@localhost", "percent-encoded"),
    ],
)
def test_a_url_that_cannot_work_is_refused_by_name(url, named):
    with pytest.raises(InputError, match=named) as refusal:
        url_options(url)
    assert "secret" not in str(refusal.value)
