"""A worker behind a forward proxy that has TLS itself."""

import os
import ssl
from contextlib import closing

import psutil
import pytest

from sigmaq import Client
from tests.harness.certificates import certify
from tests.harness.deployment import TOKEN, job
from tests.harness.edge import Edge
from tests.harness.fronts import ForwardProxy, Nginx


@pytest.mark.long
def test_a_worker_joins_through_an_https_proxy(deployment):
    deployment.lease = 10
    folder = deployment.start().folder
    nginx = deployment.own(Nginx(folder, [deployment.coordinator]).start())
    plain = deployment.own(ForwardProxy(folder, nginx.port).start())
    certificate, tls = certify(folder, name="proxy"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate.file, certificate.key)
    with closing(Edge(plain.port, tls)) as proxy:
        env = {
            "https_proxy": f"https://site:{plain.PASSWORD}@127.0.0.1:{proxy.port}",
            "no_proxy": "",
            "SSL_CERT_FILE": nginx.certificate.authority,
        }
        doubting = deployment.start_worker("eu", 1, url=nginx.url, env=env, wait=False)
        assert doubting.popen.wait(60) == 3
        assert "or of its proxy, is not trusted" in doubting.output

        env["SIGMAQ_TLS_CA"] = certificate.authority
        worker = deployment.start_worker("eu", 4, url=nginx.url, env=env)
        peers = {each.raddr.port for each in psutil.Process(worker.pid).net_connections()}
        assert peers == {proxy.port}
        (file := folder / "attached").write_bytes(os.urandom(2_000_000))
        task = {"command": "head -c 40000 /dev/urandom | base64", "count": 40}
        with Client(deployment.coordinator.url, TOKEN) as client:
            client.wait(client.submit(job(eu=[task]) | {"files": [str(file)]}), timeout=40)
        assert worker.terminate() == 0
