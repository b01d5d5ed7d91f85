"""A task's output, kept within a fixed size."""

HEAD_BYTES = 16 * 1024
TAIL_BYTES = 48 * 1024


class CappedOutput:
    """The start and the end of a stream: the start says what ran, the end why it stopped."""

    def __init__(self) -> None:
        self.size = 0
        self._head = b""
        self._tail = b""

    def write(self, chunk: bytes) -> None:
        self.size += len(chunk)
        room = HEAD_BYTES - len(self._head)
        self._head += chunk[:room]
        self._tail = (self._tail + chunk[room:])[-TAIL_BYTES:]

    def text(self) -> str:
        if not self.size:
            return ""
        left_out = self.size - HEAD_BYTES - TAIL_BYTES
        gap = f"\n[output truncated: {left_out:,} bytes left out]\n" if left_out > 0 else ""
        kept = self._head + gap.encode() + self._tail
        return kept.decode(errors="replace").replace("\0", "\ufffd")  # PostgreSQL refuses NUL

    def last_line(self) -> str:
        return self.text().strip().rpartition("\n")[2]
