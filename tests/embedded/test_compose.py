"""docker-compose.yml with no engine: its rules, and its sigmaq services as local processes."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import sigmaq
from tests.harness.deployment import job
from tests.harness.processes import SIGMAQ, Process, clean_env, need
from tests.harness.waiting import free_port, wait_for

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docker-compose.yml").read_text()
SECRETS = {
    "POSTGRES_PASSWORD": "for-postgres",
    "REDIS_PASSWORD": "for-redis",
    "SIGMAQ_TOKEN": "for-the-administrator",
}


def services():
    filled = re.sub(r"\$\{(\w+):\?[^}]*}", lambda found: SECRETS[found[1]], TEXT)
    return yaml.safe_load(filled.replace("$$", "$"))["services"]


def test_only_the_coordinator_is_published_and_no_secret_has_a_default():
    assert [name for name, service in services().items() if "ports" in service] == ["coordinator"]
    assert all("healthcheck" in each or each["restart"] == "no" for each in services().values())
    far_site = services()["asia"]
    assert not set(far_site["networks"]) & set(services()["redis"]["networks"])
    assert not any(secret in str(far_site) for secret in SECRETS.values())
    assert set(re.findall(r"\$\{(\w+)(:?.)", TEXT)) == {(name, ":?") for name in SECRETS}
    assert "\nUSER sigmaq\n" in (ROOT / "Dockerfile").read_text()


def test_compose_accepts_the_file_and_insists_on_secrets(tmp_path):
    (tmp_path / "empty").touch()  # in place of a developer's own .env

    def config(**env):
        argv = [*compose, "--env-file", tmp_path / "empty", "config", "--quiet"]
        return subprocess.run(argv, cwd=ROOT, env=clean_env(**env), capture_output=True, text=True)

    compose = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    need(
        subprocess.run(f"{' '.join(compose)} version", shell=True).returncode == 0, "Docker Compose"
    )
    assert config(**SECRETS).returncode == 0, config(**SECRETS).stderr
    assert "set SIGMAQ_TOKEN" in config(**SECRETS | {"SIGMAQ_TOKEN": ""}).stderr


@pytest.mark.long
def test_each_services_own_command_environment_and_health_check_work(postgres, deployment):
    redis, port = deployment.start_redis("--requirepass", SECRETS["REDIS_PASSWORD"]), free_port()
    ours, checks = {name: each for name, each in services().items() if "build" in each}, []
    local = {
        "redis:6379": f"127.0.0.1:{redis.port}",
        "postgresql://sigmaq:for-postgres@postgres:5432/sigmaq": postgres.new_database(),
        "coordinator:8470": f"127.0.0.1:{port}",
        "/var/lib/sigmaq": str(deployment.folder),
        "0.0.0.0": "127.0.0.1",
        "8470": str(port),
    }

    def localised(text, name):
        places = local | {"/tmp/heartbeat": str(deployment.folder / f"{name}.heartbeat")}
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    def healthy(kind, *words, env):
        argv = ["sh", "-c", *words] if kind == "CMD-SHELL" else [sys.executable, *words[1:]]
        return subprocess.run(argv, env=env, capture_output=True).returncode == 0

    for name, service in ours.items():
        env = clean_env(
            **{key: localised(value, name) for key, value in service["environment"].items()}
        )
        if (
            "entrypoint" in service
        ):  # it runs to its end, after the coordinator and before its worker
            wait_for(lambda: healthy(*checks[0][0], env=checks[0][1]), 300)
            argv = [*service["entrypoint"], *(localised(word, name) for word in service["command"])]
            env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
            for _ in range(2):
                subprocess.run(argv, env=env, check=True, capture_output=True)
            continue
        checks.append((service["healthcheck"]["test"], env))
        assert not healthy(*checks[-1][0], env=env)
        argv = [*SIGMAQ, *(localised(word, name) for word in service["command"])]
        deployment.own(
            Process(argv, deployment.folder / f"{name}.log", env, deployment.folder).start()
        )
    wait_for(lambda: all(healthy(*test, env=env) for test, env in checks), 300)

    with sigmaq.Client(f"http://127.0.0.1:{port}", SECRETS["SIGMAQ_TOKEN"]) as client:
        assert {each.name: each.machines for each in client.clusters()} == {
            "eu": 8,
            "us": 4,
            "asia": 2,
        }
        task = [{"command": "echo $SIGMAQ_CLUSTER"}]
        (done,) = client.wait(
            client.submit({"jobs": [job(eu=task, us=task, asia=task)]}), timeout=60
        )
        assert sorted(each.stdout for each in client.logs(done)) == ["asia\n", "eu\n", "us\n"]
