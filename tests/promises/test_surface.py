"""Today's public surface keeps all that surface.txt promises."""

import pytest

from tests.promises.release import ROOT
from tests.promises.surface import SNAPSHOT, current_facts
from tests.promises.surface.facts import about, breaks, read, refresh


def test_nothing_released_is_removed_or_changed(database_url):
    broken = breaks(read(SNAPSHOT), current_facts(database_url))
    assert not broken, "\n".join(["programs written against a release would break:", *broken])


@pytest.mark.long
def test_the_snapshot_holds_all_that_the_release_has(release, tmp_path):
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    (tmp_path / "run.py").write_text(
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"  # today's tests, not the release's
        "import tests.promises.surface.__main__\n"
    )
    release.python(tmp_path / "run.py", tmp_path / "released.txt")
    assert breaks(read(tmp_path / "released.txt"), read(SNAPSHOT)) == []


def test_refreshing_adds_and_never_drops(tmp_path):
    path = tmp_path / "surface.txt"
    first = set(about("b", "keyword", "default 1"))
    second = first | set(about("a"))
    refresh(path, first)
    refresh(path, second)
    assert path.read_text() == "a\nb | default 1 | keyword\n"
    with pytest.raises(SystemExit, match="a is gone"):
        refresh(path, first)
    assert read(path) == second
