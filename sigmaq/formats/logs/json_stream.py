"""JSON that is too large to hold, read one value at a time."""

import json
import re
from collections.abc import Iterator
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.json_text import too_deep
from sigmaq.formats.sources import CODE_PAGE_ADVICE

_SPACE = re.compile(r"\s*")
# `open_log` writes a byte that it cannot decode as an escape of this form.
_STRAY_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")
# Old releases of Slurm leave control characters in strings, which strict parsing refuses.
_DECODER = json.JSONDecoder(strict=False)
_CHUNK = 2**20
# A token that is this near the end of the buffer may be cut off. A cut number would still parse, so
# more text is read before such a token is trusted.
_LONGEST_TOKEN = 64


class JsonStream:
    """A cursor in JSON text that arrives in pieces. `line` is the number of the current line."""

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
        """Parse and return the whole of the next value."""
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
                    problem = f"byte 0x{stray[1]} is not UTF-8: save it as UTF-8{CODE_PAGE_ADVICE}"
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
        """Step through a list ("[]") or an object ("{}"), yielding before each entry.

        The caller must read the entry before it resumes the iteration.
        """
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
        return len(self._text) - position < _LONGEST_TOKEN

    def _refill(self) -> bool:
        """Read more text into the buffer, and return whether there was any.

        The unread text at least doubles while input lasts, so a long value is parsed only a few
        times.
        """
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
