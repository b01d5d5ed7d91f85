from typing import NamedTuple

import trustme


class Certificate(NamedTuple):
    file: str
    key: str
    authority: str

    @property
    def flags(self):
        return ["--tls-cert", self.file, "--tls-key", self.key]


def certify(folder, *hosts, name="server", **options):
    """A certificate from an authority of its own, as files."""
    authority = trustme.CA()
    issued = authority.issue_cert(*hosts or ["127.0.0.1"], **options)
    files = Certificate(*(str(folder / f"{name}.{kind}") for kind in ("crt", "key", "ca")))
    issued.cert_chain_pems[0].write_to_path(files.file)
    issued.private_key_pem.write_to_path(files.key)
    authority.cert_pem.write_to_path(files.authority)
    return files
