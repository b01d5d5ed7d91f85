"""Certificates: serving one, trusting one, and going without."""

import ssl
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from cryptography.hazmat.primitives import serialization

from sigmaq import Client, InputError
from sigmaq.client.transport import trust
from sigmaq_cli.serving.listening import url_of
from sigmaq_cli.serving.tls import Tls, load_tls
from tests.harness.certificates import certify


def test_a_certificate_may_share_a_file_with_its_key(tmp_path):
    ours = certify(tmp_path, "queue.invalid", "127.0.0.1")
    both = tmp_path / "both.pem"
    both.write_text(Path(ours.key).read_text() + Path(ours.file).read_text())
    assert load_tls(both, None).hosts == ["queue.invalid", "127.0.0.1"]


def test_each_fault_of_a_certificate_is_named_at_start(tmp_path):
    ours, other = certify(tmp_path), certify(tmp_path, name="other")
    old = certify(tmp_path, name="old", not_after=datetime(2001, 1, 1))
    key = serialization.load_pem_private_key(Path(ours.key).read_bytes(), None)
    locked = tmp_path / "locked.key"
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked.write_bytes(key.private_bytes(*form, serialization.BestAvailableEncryption(b"secret")))
    faults = {
        "--tls-key needs --tls-cert": (None, ours.key),
        "cannot read --tls-cert": (tmp_path / "missing", ours.key),
        "cannot read --tls-key": (ours.file, tmp_path),
        "holds no certificate": (ours.key, ours.file),
        "name that key with --tls-key": (ours.file, None),
        "other.key does not hold": (ours.file, other.key),
        "passphrase": (ours.file, locked),
        "expired": (old.file, old.key),
    }
    for said, files in faults.items():
        with pytest.raises(InputError, match=said):
            load_tls(*(file and Path(file) for file in files))


def test_a_further_authority_is_trusted_beside_the_usual(tmp_path, monkeypatch):
    usual, further = certify(tmp_path), certify(tmp_path, name="further")
    monkeypatch.setenv("SSL_CERT_FILE", usual.authority)
    monkeypatch.setenv("SIGMAQ_TLS_CA", further.authority)
    context = trust(httpx.URL("https://127.0.0.1"))
    assert len(context.get_ca_certs()) == 2
    assert context.check_hostname and context.verify_mode == ssl.CERT_REQUIRED
    for file, said in [(further.key, "no PEM certificate"), (tmp_path / "gone", "No such file")]:
        monkeypatch.setenv("SIGMAQ_TLS_CA", str(file))
        with pytest.raises(InputError, match=f"SIGMAQ_TLS_CA.*{said}"):
            Client("https://127.0.0.1:1", "token")


def test_a_token_in_the_clear_draws_one_warning_beyond_loopback(caplog):
    for url in ["http://127.0.0.1:1", "http://localhost:1", "http://[::1]:1", "https://a.invalid"]:
        Client(url, "token").close()  # a client connects only when it is used
    assert not caplog.messages
    for _ in range(2):
        Client("http://in-the-clear.invalid:1", "token").close()
    (warning,) = caplog.messages
    assert "http://in-the-clear.invalid:1 in the clear" in warning


@pytest.mark.parametrize(
    ("bound", "certified", "url"),
    [
        ("::1", None, "http://[::1]:1"),
        ("127.0.0.1", ["a.invalid", "localhost"], "https://localhost:1"),
        ("192.0.2.1", ["a.invalid", "192.0.2.1"], "https://192.0.2.1:1"),
        ("0.0.0.0", ["localhost", "*.invalid", "a.invalid"], "https://a.invalid:1"),
    ],
)
def test_the_address_for_others_fits_the_certificate(bound, certified, url):
    unopened = SimpleNamespace(getsockname=lambda: (bound, 1))
    assert url_of(unopened, certified and Tls(None, certified)) == url
