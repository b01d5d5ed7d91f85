"""A command's inputs, written a block at a time."""

import json
import random

import pytest

from sigmaq import values
from sigmaq_workers.executors import input_files
from sigmaq_workers.executors.child import results


@pytest.mark.parametrize("block", [1, 2, 7, 50, 10_000])
def test_an_executors_results_become_plain_wherever_the_blocks_end(tmp_path, monkeypatch, block):
    monkeypatch.setattr(input_files, "_BLOCK", block)
    members = [12.5e30, -1234, None, 'a,"]é', [[], {"k": [1, 2]}], (1, 2), {3, 4}] * 3
    random.Random(block).shuffle(members)
    written = [values.as_text(values.Writer(repr).write(member)) for member in members]
    text = f"[{' , '.join(written)}]"
    assert results.TYPED in text
    (tmp_path / "parcel").write_text(text, encoding="utf-8")
    input_files.write_inputs({"inline": text, "fetched": str(tmp_path / "parcel")}, tmp_path)
    for name in ("inline", "fetched"):
        assert (tmp_path / f"{name}.json").read_text() == json.dumps(results.plain_input(text))
