"""Following output that the worker keeps only the start and the end of."""

import re

from hypothesis import given, settings
from hypothesis import strategies as st

from sigmaq_cli.remote.tailing import Cursor
from sigmaq_workers.executors.output import TAIL_BYTES, CappedOutput

STREAM = "".join(f"{number} é日本語 𝄞\n" for number in range(20_000)).encode()


def follow(sizes):
    output, cursor, printed = CappedOutput(), Cursor(), ""
    for size in sizes:
        output.write(STREAM[output.size : output.size + size])
        printed += cursor.advance(output.text(), final=False)
    output.write(STREAM[output.size : STREAM.index(b"\n", output.size) + 1])
    return printed + cursor.advance(output.text(), final=True), STREAM[: output.size].decode()


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, TAIL_BYTES - 100), min_size=4, max_size=8))
def test_a_reader_that_keeps_up_sees_everything_once(sizes):
    printed, written = follow(sizes)
    assert printed == written


def test_a_reader_that_falls_behind_is_told_how_much_it_missed():
    printed, written = follow([1000, 200_000, 500])
    head, missed, tail = re.split(r"\n\[output truncated: ([\d,]+) bytes left out\]\n", printed)
    head, tail = head.rstrip("\ufffd"), tail.lstrip("\ufffd")
    assert written.startswith(head)
    assert written.endswith(tail)
    accounted = len((head + tail).encode()) + int(missed.replace(",", ""))
    assert 0 <= len(written.encode()) - accounted <= 6  # characters that the cuts split
