"""The dashboard's own list of reasons, against the coordinator's."""

import re
from importlib.resources import files

from sigmaq_coordinator.explain.wait_reasons import _REASONS


def test_the_reasons_that_are_shown_as_trouble_are_the_furthest_from_starting():
    page = (files("sigmaq_coordinator.dashboard") / "static/pages/job.js").read_text()
    listed = re.search(r"STALLED = \[(.*?)\]", page, re.DOTALL)[1]
    assert set(re.findall(r"\w+", listed)) == set(_REASONS[_REASONS.index("unfit") :])
