"""What stands between a site and its coordinators: Debian's nginx, and a forward proxy."""

import re
import shutil
from pathlib import Path

from tests.harness.certificates import certify
from tests.harness.processes import Process, need
from tests.harness.waiting import accepts, free_port, wait_for

_MANUAL = Path(__file__).parents[2] / "docs/deployment.md"
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class _Listening(Process):
    def start(self):
        super().start()
        wait_for(lambda: accepts(self.port) or not self.running, what=self.argv[0])
        assert self.running, self.output
        return self


class Nginx(_Listening):
    """With the manual's own settings, but for addresses, files and the lines in `without`."""

    def __init__(self, folder, coordinators, without=()):
        program = need(shutil.which("nginx") or shutil.which("/usr/sbin/nginx"), "nginx")
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}/sigmaq"
        name = f"nginx-{self.port}"
        self.certificate = certify(folder, name=name)
        (text,) = re.findall(r"```nginx\n(.*?)```", _MANUAL.read_text(), re.DOTALL)
        servers = "".join(rf"server 127.0.0.1:{each.port}\1\n" for each in coordinators)
        changes = {
            r"(?: *server 10[\d.:]+(.*)\n)+": servers,
            "listen 443": f"listen 127.0.0.1:{self.port}",
            r"/etc/\S+\.crt": self.certificate.file,
            r"/etc/\S+\.key": self.certificate.key,
            **{f".*{line}.*\n": "" for line in without},
        }
        for pattern, replacement in changes.items():
            text, found = re.subn(pattern, replacement, text)
            assert found, pattern
        places = "".join(f"{kind}_temp_path {folder}/{name}-{kind};" for kind in _TEMPORARY)
        (settings := folder / f"{name}.conf").write_text(
            f"daemon off; master_process off; pid {folder}/{name}.pid; events {{}}\n"
            f"http {{ access_log off; {places}\n{text}}}"
        )
        super().__init__([program, "-e", "stderr", "-c", settings], folder / f"{name}.log")


class ForwardProxy(_Listening):
    """tinyproxy, which asks for a password and tunnels to one port alone."""

    PASSWORD = "password-of-the-proxy"

    def __init__(self, folder, allowed_port):
        program = need(shutil.which("tinyproxy"), "tinyproxy")
        self.port = free_port()
        self.url = f"http://site:{self.PASSWORD}@127.0.0.1:{self.port}"
        (settings := folder / "tinyproxy.conf").write_text(
            f"Listen 127.0.0.1\nPort {self.port}\nConnectPort {allowed_port}\nTimeout 600\n"
            f"BasicAuth site {self.PASSWORD}\nLogLevel Connect\n"
        )
        super().__init__([program, "-d", "-c", settings], folder / "tinyproxy.log")
