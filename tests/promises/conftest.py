import pytest

from tests.promises.release import RELEASES, Release


@pytest.fixture(scope="session", params=RELEASES, ids=lambda commit: commit[:7])
def release(request, tmp_path_factory):
    """A test that asks for this runs with each release, unless it names some."""
    return Release(tmp_path_factory.mktemp("release"), request.param)
