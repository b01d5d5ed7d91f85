"""Who gets in, what they may run, and where secrets do not go."""

import gzip
import json
import re
import resource
import subprocess
import sys

import httpx
import psutil
import pytest
import trustme

from tests.harness.deployment import TOKEN, job
from tests.harness.processes import SIGMAQ, clean_env
from tests.harness.waiting import free_port, wait_for

PASSWORD, ENCODED = "p@ss/w0rd-of-redis", "p%40ss%2Fw0rd-of-redis"


def as_holder_of(token):
    return {"headers": {"Authorization": f"Bearer {token}"}}


def stored(deployment, table):
    return " ".join(str(cell) for row in deployment.sql(f"SELECT * FROM {table}") for cell in row)


def test_every_route_but_the_probes_needs_a_token(service):
    with httpx.Client(base_url=service.coordinator.url, trust_env=False) as stranger:
        statuses = {
            (path, stranger.request(method, re.sub(r"{\w+}", "1", path), **options).status_code)
            for path, methods in stranger.get("/openapi.json").json()["paths"].items()
            for method in methods
            for options in ({}, as_holder_of("wrong"))
        }
    assert len(statuses) > 20
    assert {pair for pair in statuses if pair[1] != 401} == {("/healthz", 200), ("/readyz", 200)}


def test_roles_limit_tokens_which_are_stored_hashed_and_can_be_revoked(service):
    http = service.coordinator.http
    tokens = {
        role: service.post("/v1/tokens", {"name": f"{role}er", "role": role})["token"]
        for role in ("read", "submit", "admin")
    }

    def statuses(token):
        holder = as_holder_of(token)
        return [
            http.get("/v1/jobs", **holder).status_code,
            http.post("/v1/batches", json={"jobs": [job(eu=[0.0])]}, **holder).status_code,
            http.post("/v1/clusters/eu/resume", **holder).status_code,
            http.get("/v1/tokens", **holder).status_code,
        ]

    assert statuses(tokens["read"]) == [200, 403, 403, 403]
    assert statuses(tokens["submit"]) == [200, 201, 403, 403]
    assert statuses(tokens["admin"]) == [200, 201, 200, 200]
    seen = stored(service, "tokens") + http.get("/v1/tokens").text + service.logs()
    assert not any(token in seen for token in [*tokens.values(), TOKEN])
    assert http.delete("/v1/tokens/submiter").status_code == 204
    assert statuses(tokens["submit"]) == [401] * 4


def test_a_worker_runs_only_what_it_was_started_to_allow(deployment):
    deployment.start().start_worker("eu", 2, "--allow-module", "chores", allow=False)
    (deployment.folder / "elsewhere").mkdir()
    (deployment.folder / "elsewhere/chores.py").write_text("open('../ran', 'w')")
    refused = [
        ({"command": "touch ran"}, "--allow-commands"),
        ({"call": "os:system", "args": ["touch ran"]}, "--allow-module os"),
        ({"call": "chores_too:anything"}, "--allow-module chores_too"),
        ({"call": "chores:system", "args": ["touch ran"]}, "--allow-module posix"),
        ({"call": "chores:os.system", "args": ["touch ran"]}, "--allow-module"),
        ({"call": "chores:Path", "args": ["ran"]}, "--allow-module pathlib"),
        ({"call": "chores:__loader__"}, "--allow-module"),
        ({"call": "chores:nothing", "env": {"LD_PRELOAD": "x.so"}}, "--allow-commands"),
    ]
    tasks = [task | {"retries": 5} for task, _ in refused]
    (job_id,) = deployment.submit(job(eu=[*tasks, {"call": "chores:nothing", "cwd": "elsewhere"}]))
    deployment.wait_for_state(job_id, "failed")
    *attempts, shadowed = deployment.get(f"/v1/jobs/{job_id}/attempts")["attempts"]
    for attempt, (_, flag) in zip(attempts, refused, strict=True):
        assert flag in attempt["error"]
    assert shadowed["state"] == "succeeded"
    assert not (deployment.folder / "ran").exists()


def secured_redis(deployment, how):
    if how == "password":
        port = deployment.start_redis("--requirepass", PASSWORD).port
        return f"redis://:{ENCODED}@127.0.0.1:{port}/2"
    if how == "acl":
        rules = ["on", f">{PASSWORD}", "~sigmaq:*", "+@all", "-@dangerous", "+info"]
        port = deployment.start_redis("--user", "default", "off", "--user", "sq", *rules).port
        return f"redis://sq:{ENCODED}@127.0.0.1:{port}/0"
    authority, folder, port = trustme.CA(), deployment.folder, free_port()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        folder / "own.pem"
    )
    files = ["--tls-cert-file", folder / "own.pem", "--tls-key-file", folder / "own.pem"]
    tls = ["--tls-port", port, "--tls-auth-clients", "no", *files]
    deployment.start_redis("--requirepass", PASSWORD, *tls, tls=True)
    return f"rediss://:{ENCODED}@127.0.0.1:{port}/0?ssl_ca_certs={folder}/ca.pem"


@pytest.mark.parametrize(
    "how", ["password", *(pytest.param(how, marks=pytest.mark.long) for how in ("acl", "tls"))]
)
def test_a_secured_redis_works_and_its_password_goes_nowhere(deployment, how):
    url = secured_redis(deployment, how)
    deployment.start_coordinator("--log-level", "debug", redis=url)
    secrets = {"SIGMAQ_TOKEN": TOKEN, "BROKER": url, "CELERY_BROKER_URL": "memory://"}
    worker = deployment.start_worker(
        "eu", 1, "--log-level", "debug", "--log-json", redis=url, env=secrets
    )
    (job_id,) = deployment.submit(job(eu=[{"command": "env"}, {"call": "chores:identity"}]))
    deployment.wait_for_state(job_id, "succeeded")

    wait_for(lambda: worker.output.count("attempt succeeded") == 2)
    logged = [json.loads(line) for line in worker.output.splitlines()]
    assert {(job_id, 1)} == {(line["job"], line["attempt"]) for line in logged if "job" in line}
    seen = stored(deployment, "outputs") + deployment.logs()
    assert "SIGMAQ_JOB_ID" in seen
    assert not any(secret in seen for secret in (PASSWORD, ENCODED, TOKEN))
    assert not re.search("could not wake|error ", deployment.coordinator.output)
    assert not [line for line in logged if line["level"] in ("error", "critical")]


@pytest.mark.parametrize("command", ["coordinator --port 0", "worker --cluster eu --machines 1"])
def test_a_wrong_redis_password_is_an_error_that_does_not_quote_it(deployment, command):
    url = secured_redis(deployment, "password").replace(ENCODED, "not-the-password")
    options = {"cwd": deployment.folder, "env": clean_env(SIGMAQ_REDIS=url), "timeout": 60}
    done = subprocess.run([*SIGMAQ, *command.split()], capture_output=True, text=True, **options)
    assert done.returncode == 2
    assert "Redis refused the login" in done.stderr
    assert "not-the-password" not in done.stderr


def test_a_server_with_an_unknown_certificate_is_not_trusted(deployment):
    url = secured_redis(deployment, "tls").partition("?")[0]
    deployment.start_coordinator(redis=url, wait=False)
    wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in deployment.coordinator.output, 120)
    assert deployment.coordinator.http.get("/readyz").status_code == 503


@pytest.mark.long
def test_inputs_past_a_limit_are_refused_under_a_memory_cap(deployment):
    deployment.start()
    process, http = psutil.Process(deployment.coordinator.pid), deployment.coordinator.http
    deployment.submit(job(eu=[1.0]), clusters=[{"name": "eu", "machines": 1}])
    cap = process.memory_info().data + 768 * 2**20
    process.rlimit(resource.RLIMIT_DATA, (cap, cap))
    bodies = {
        "deep": b"[" * 1_000_000,
        "count": json.dumps({"jobs": [job(eu=[{"duration": 1, "count": 10**12}])]}),
        "counts": json.dumps({"jobs": [job(eu=[{"duration": 1, "count": 10**6}] * 1000)]}),
        "name": json.dumps({"jobs": [job("n" * 10**6, eu=[1])]}),
        "compressed": gzip.compress(b" " * 10**8),
        "endless": (b" " * 2**20 for _ in range(300)),
    }
    for name, body in bodies.items():
        assert http.post("/v1/batches", content=body).status_code in (413, 422), name
    assert "2,097,152 bytes" in http.post("/v1/prune", content=b" " * 3 * 2**20).json()["detail"]
    padded = json.dumps({"jobs": [job(eu=[1.0])]}) + " " * 3 * 2**20
    assert http.post("/v1/previews", content=padded).is_success
    assert deployment.value("SELECT count(*) FROM job_status") == 1


@pytest.mark.long
def test_a_million_tasks_are_one_submission(deployment):
    deployment.start(eu=1)
    (job_id,) = deployment.submit(job(eu=[{"duration": 60, "count": 10**6}]))
    deployment.wait_for_state(job_id, "running", 120)
    assert deployment.value("SELECT tasks_queued FROM cluster_status") == 10**6 - 1
    assert deployment.redis.call("HLEN", "sigmaq:cluster:eu") < 5000


@pytest.mark.long
@pytest.mark.usefixtures("database_url")
def test_generated_requests_draw_no_server_error(deployment):
    deployment.start().start_worker("eu", 1, allow=False)  # it must not run generated commands
    deployment.submit(job(eu=[0.0, 1000.0]))
    options = "--checks not_a_server_error --max-examples 25 --seed 1 --phases examples,fuzzing"
    options += " --suppress-health-check too_slow"  # which would judge the machine
    fuzzer = [sys.executable, "-m", "schemathesis.cli", "run", *options.split()]
    target = [f"{deployment.coordinator.url}/openapi.json", "-H", f"Authorization: Bearer {TOKEN}"]
    done = subprocess.run([*fuzzer, *target], cwd=deployment.folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert deployment.coordinator.http.get("/readyz").is_success
