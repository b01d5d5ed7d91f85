import pytest

from tests.tasks.machine import Machine


@pytest.fixture
def machines(tmp_path, monkeypatch):
    """Makes machines whose worker runs in `tmp_path`, as the test does."""
    monkeypatch.chdir(tmp_path)
    made = []

    def make(**options):
        made.append(Machine(**options))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def machine(machines):
    return machines()
