"""JSON that is too large to hold, read one value at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.json_text import too_deep
from sigmaq.formats.sources import NAME_THE_PAGE

_SPACE = re.compile(r"\s*")
_STRAY_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")  # as `open_log` spells one
_DECODER = json.JSONDecoder(strict=False)  # old releases of Slurm leave control characters in
_CHUNK = 2**20
_LONGEST_WORD = 64  # such as a number, which cannot be seen to be cut off by the end of a chunk


class JsonStream:
    def __init__(self, pieces: Iterator[str]) -> None:
        self.line = 1
        self._pieces = pieces
        self._text = ""
        self._at = 0

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            assert space
            self._advance(space.end())
            if self._at < len(self._text) or not self._refill():
                return self._text[self._at : self._at + 1]

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_cut = self._is_near_end(error.pos) or error.msg.startswith("Unterminated")
                if is_cut and self._refill():
                    continue
                self._advance(error.pos)
                if stray := _STRAY_BYTE.match(self._text, self._at):
                    problem = f"byte 0x{stray[1]} is not UTF-8: save it as UTF-8{NAME_THE_PAGE}"
                    raise self._invalid(problem) from None
                raise self._invalid(error.msg.removesuffix(" at").lower()) from None
            except RecursionError:
                raise too_deep() from None
            except ValueError:
                raise self._invalid("a number has thousands of digits") from None
            if not (self._is_near_end(end) and self._refill()):
                self._advance(end)
                return value

    def entries(self, brackets: str) -> Iterator[None]:
        """Stops before each entry of a list ("[]") or an object ("{}"), for the caller to read."""
        opening, closing = brackets[0], brackets[1]
        self.expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self.expect(",")
        self.expect(closing)

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._invalid(f"expected {mark!r}")
        self._advance(self._at + 1)

    def _advance(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def _is_near_end(self, position: int) -> bool:
        return len(self._text) - position < _LONGEST_WORD

    def _refill(self) -> bool:
        """At least doubles what is unread, so that a long value is parsed only a few times."""
        unread = self._text[self._at :]
        if len(unread) > limits.MAX_BODY_BYTES // 4:
            raise TooLargeError(f"line {self.line}: a JSON value is too large, or is never closed")
        added = []
        size = 0
        for piece in self._pieces:
            added.append(piece)
            size += len(piece)
            if size >= max(_CHUNK, len(unread)):
                break
        if size:
            self._text = "".join([unread, *added])
            self._at = 0
        return bool(size)

    def _invalid(self, problem: str) -> InputError:
        problem = problem if self.peek() else "it ends too soon"
        return InputError(f"line {self.line}: invalid JSON: {problem}")
