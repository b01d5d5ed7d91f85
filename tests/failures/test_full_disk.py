"""A database on a real file system that runs out of room."""

import base64
import io
import random
import zipfile
from contextlib import closing

import httpx
import pytest

from sigmaq.parcels import digest_of
from tests.harness.deployment import TOKEN, job
from tests.harness.processes import clean_env
from tests.harness.small_disk import SmallDisk
from tests.harness.waiting import wait_for
from tests.promises.release import RELEASES, UNCOMPILED, Release

MIB = 2**20
DISK = 64 * MIB

pytestmark = pytest.mark.long


class Service:
    """One coordinator with its database on the small disk, and one worker."""

    def __init__(self, deployment, disk, version):
        """`version` has the variables that choose the code which both run."""
        self.disk = disk
        self._random = random.Random(0)
        stores = {
            "SIGMAQ_DATABASE": f"{disk.folder}/sigmaq.db",
            "SIGMAQ_REDIS": deployment.start_redis().url,
        }
        env = clean_env(SIGMAQ_TOKEN=TOKEN, **stores) | version
        log = deployment.folder / "coordinator.log"
        self.coordinator = disk.coordinator(["--algorithm", "cc-tspt"], log, env, deployment.folder)
        deployment.own(self.coordinator.start()).wait_until_ready()
        self.http = self.coordinator.http
        deployment.start_worker("eu", 1, redis=deployment.redis.url, env=version, wait=False)
        wait_for(lambda: self.http.get("/v1/clusters").json()["clusters"], 60)

    @property
    def database_bytes(self):
        files = [self.disk.outside / name for name in ("sigmaq.db", "sigmaq.db-wal")]
        return sum(file.stat().st_size for file in files)

    def submit(self, attached=0, **settings):
        body = {"jobs": [job(eu=[0.0], **settings)]}
        if attached:
            with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
                archive.writestr("data", self._random.randbytes(attached))
            digest = digest_of(buffer.getvalue())
            body["jobs"][0]["files"] = [digest]
            body["parcels"] = {digest: base64.b64encode(buffer.getvalue()).decode()}
        return self.http.post("/v1/batches", json=body)

    def run(self, attached=0):
        """Returns the refusal, if the job was not accepted."""
        if (answer := self.submit(attached)).is_error:
            return answer
        (accepted,) = answer.json()["jobs"]
        path = f"/v1/jobs/{accepted['id']}"
        wait_for(lambda: self.http.get(path).json()["state"] == "succeeded")
        return None

    def attach_until_refused(self, size):
        for _ in range(DISK // size + 1):
            if refusal := self.run(size):
                return refusal
        raise AssertionError("the disk took more than it has room for")

    def restart(self):
        self.coordinator.env.pop("PYTHONPATH", None)
        self.coordinator.start()

        def answers():
            assert self.coordinator.running, self.coordinator.output
            try:
                return self.http.get("/healthz").is_success
            except httpx.TransportError:
                return False

        wait_for(answers, 120)

    def prune(self):
        answer = self.http.post("/v1/prune", json={"older_than": 0})
        assert answer.is_success, answer.text
        return answer.json()["jobs"]


@pytest.fixture
def disk(tmp_path):
    with closing(SmallDisk(tmp_path / "disk", DISK)) as small:
        yield small


def test_prune_and_revoke_work_on_a_full_disk_and_the_room_comes_back(disk, deployment):
    service = Service(deployment, disk, {})
    for name in ("first", "second"):
        service.http.post("/v1/tokens", json={"name": name, "role": "user"}).raise_for_status()
    refusal = service.attach_until_refused(5 * MIB)
    assert refusal.status_code == 503
    assert "disk is full" in refusal.text and "sigmaq prune" in refusal.text
    assert service.run() is None, "large requests leave room for small ones"
    assert service.database_bytes > 35 * MIB

    refusal = wait_for(
        lambda: (answer := service.submit(MIB // 2, release=1e6)).is_error and answer
    )
    assert "disk is full" in refusal.text
    disk.fill()
    assert service.http.delete("/v1/tokens/first").status_code == 204

    service.coordinator.terminate()
    disk.fill()
    service.restart()
    disk.fill()
    assert service.http.delete("/v1/tokens/second").status_code == 204
    assert service.http.get("/v1/tokens").json() == {"tokens": []}

    disk.fill()
    assert service.prune() > 7
    assert service.database_bytes < 16 * MIB, "only the attachments of queued jobs are left"
    assert disk.free > 30 * MIB
    service.coordinator.wait_until_ready()
    assert service.run(5 * MIB) is None


def test_a_disk_that_the_last_release_filled_is_emptied(disk, deployment, tmp_path_factory):
    release = Release(tmp_path_factory.mktemp("release"), list(RELEASES)[1])
    (spare := disk.outside / "spare").write_bytes(bytes(6 * MIB))
    service = Service(deployment, disk, release.env(UNCOMPILED))
    assert service.attach_until_refused(5 * MIB).status_code == 503
    service.coordinator.terminate()
    spare.unlink()  # The release kept no reserve, so an operator must find a little room.
    service.restart()
    assert service.prune() > 7
    assert service.database_bytes < 2 * MIB
    service.coordinator.wait_until_ready()
    assert service.run(5 * MIB) is None
