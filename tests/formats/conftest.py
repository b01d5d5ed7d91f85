import pytest

from sigmaq import InputError
from sigmaq.formats import load
from sigmaq.formats.logs import Options, convert


@pytest.fixture
def save(tmp_path):
    def write(content, name="workload"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def converted(save):
    return lambda text, source, **options: convert(save(text), source, Options(**options))


@pytest.fixture
def refusal(save):
    """The message with which a file is refused."""

    def read(content, name="workload", kind=InputError):
        with pytest.raises(kind) as caught:
            load(save(content, name))
        return str(caught.value)

    return read
