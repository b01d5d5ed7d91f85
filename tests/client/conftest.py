import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from sigmaq import Client
from tests.harness.deployment import TOKEN, Deployment
from tests.harness.invariants import check_invariants

_RELAYED = ("Idempotency-Key", "Prefer")


@pytest.fixture(scope="package")
def shared_deployment(tmp_path_factory):
    deployed = Deployment(tmp_path_factory.mktemp("client"), lease=3.0)
    try:
        yield deployed.start("--algorithm", "cc-tspt", eu=2, us=1)
        check_invariants(deployed.sql)
    finally:
        deployed.close()


@pytest.fixture
def service(shared_deployment):
    """One deployment serves all these tests, and each leaves it idle."""
    yield shared_deployment
    for (id,) in shared_deployment.sql("SELECT job_id FROM job_status WHERE finished_at IS NULL"):
        shared_deployment.coordinator.http.post(f"/v1/jobs/{id}/cancel")
    shared_deployment.wait_until_settled()


@pytest.fixture
def client(service):
    with Client(service.coordinator.url, TOKEN) as connected:
        yield connected


@pytest.fixture
def ask(service):
    """Run a command with --json, check its exit code, and return the document."""

    def run(command, *arguments, code=0, **options):
        done = service.cli(*command.split(), "--json", *arguments, **options)
        assert done.returncode == code, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in ("SIGMAQ_URL", "SIGMAQ_TOKEN", "SSL_CERT_FILE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def serve():
    """Start a loopback server. `answer(request)` gives (status, body), or None to hang up."""
    servers = []

    def start(answer, tls=None):
        class Handler(BaseHTTPRequestHandler):
            def respond(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                if answered := answer(self):
                    self.send_response(answered[0])
                    self.end_headers()
                    self.wfile.write(answered[1])

            do_GET = do_POST = respond

            def log_message(self, *_):
                pass

        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def relay(service, serve):
    """A client whose answers pass through `change(request, response)`, which acts as `answer`."""
    clients = []

    def start(change, **options):
        def answer(request):
            key = {name: request.headers[name] for name in request.headers if name in _RELAYED}
            headers = key | {"Content-Type": "application/json"}
            response = service.coordinator.http.request(
                request.command, request.path, content=request.body, headers=headers
            )
            return change(request, response)

        clients.append(Client(serve(answer), TOKEN, **options))
        return clients[-1]

    yield start
    for each in clients:
        each.close()


@pytest.fixture
def closed_url():
    """An address that is held, so that no one else can listen there, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
