"""From a path to text: the one place that knows compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote

_CHUNK = 2**20
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# The first bytes of a zip archive (.xlsx, .xlsb, .ods) and of an old Office file (.xls).
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGE_ADVICE = (
    ", or name its code page, which a file does not record: SIGMAQ_ENCODING=cp1252 for Windows "
    "in Western Europe and the Americas"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # left by `grep --color`
_END_OF_FILE = "\x1a"  # left by DOS tools such as `copy`


class Workbook(NamedTuple):
    """The unparsed bytes of a file whose first bytes are those of a spreadsheet workbook."""

    data: bytes


def display_name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Start the message of any InputError with the file's name."""
    try:
        yield
    except InputError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else InputError
        raise kind(f"{display_name(path)}: {error}") from None


def read_whole(path: str | Path, encoding: str | None = None) -> str | Workbook:
    """A whole file, with line ends as \\n. `encoding` applies if it is not in Unicode."""
    with _open(path) as stream:
        data = _read_bytes(stream)
    if data.startswith(_WORKBOOK_SIGNATURES):
        return Workbook(bytes(data))
    text = decode(data, _fallback(encoding), CODE_PAGE_ADVICE)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix(_END_OF_FILE)


@contextmanager
def open_log(path: str | Path, encoding: str | None = None) -> Iterator[Iterator[str] | Workbook]:
    """Open a log as a stream of lines, which keep their line ends, or as a workbook.

    A line that is over the limit on length comes in several pieces.
    """
    fallback = _fallback(encoding) or "utf-8"
    with _open(path) as stream:
        if stream.peek(8).startswith(_WORKBOOK_SIGNATURES):
            yield Workbook(bytes(_read_bytes(stream)))
            return
        marked = _marked_encoding(stream.peek(4)) or "utf-8"
        text = io.TextIOWrapper(stream, marked, errors="surrogateescape")
        try:
            yield _pieces(text, fallback)
        finally:
            text.detach()


def _pieces(text: io.TextIOWrapper, fallback: str) -> Iterator[str]:
    """Yield a log's lines, without colour codes.

    A line that is not UTF-8 is decoded as `fallback`. Old logs have stray bytes in their comments,
    so a byte that still cannot be decoded is written as an escape, such as \\xe9.
    """
    size = 0
    try:
        while piece := text.readline(limits.MAX_LINE_LENGTH + 1):
            size += len(piece)
            if size > limits.MAX_LOG_BYTES:
                raise too_many_bytes(limits.MAX_LOG_BYTES)
            piece = _COLOUR.sub("", piece) if "\x1b" in piece else piece
            yield (piece if piece.isascii() else _decode_again(piece, fallback)).rstrip(
                _END_OF_FILE
            )
    except UnicodeError:
        raise _damaged(text.encoding) from None


def _read_bytes(stream: Any) -> bytearray:
    data = bytearray()
    while chunk := stream.read(_CHUNK):
        data += chunk
        if len(data) > limits.MAX_BODY_BYTES:
            raise too_many_bytes(limits.MAX_BODY_BYTES)
    return data


def decode(data: bytes | bytearray, fallback: str | None = None, remedy: str = "") -> str:
    """Decode text by its byte-order mark, or else as UTF-8, or else as `fallback`.

    `remedy` is added to the error message if the text has no mark and cannot be decoded.
    """
    marked = _marked_encoding(data)
    if not marked and 0 in data[:1024]:
        raise InputError("it holds zero bytes, so it is not text")
    # UTF-8 is tried first. Text in a code page is almost never valid UTF-8, whereas most code pages
    # would decode UTF-8 to the wrong characters without an error.
    for encoding in [marked] if marked else ["utf-8", fallback or "utf-8"]:
        try:
            return data.decode(encoding).lstrip("\ufeff")
        except UnicodeDecodeError as error:
            bad, line = error.object[error.start], error.object.count(b"\n", 0, error.start) + 1
    if marked and marked != "utf-8-sig":
        raise _damaged(marked)
    problem = f"line {line}: byte 0x{bad:02x} is not {fallback or 'UTF-8'}: save it as UTF-8"
    raise InputError(problem if marked else problem + remedy)


def too_many_bytes(limit: int) -> TooLargeError:
    return TooLargeError(f"it is over the limit of {limit // 2**20:,} MiB, uncompressed: split it")


def _damaged(encoding: str) -> InputError:
    return InputError(f"it starts as {encoding.upper()}, but is cut off or damaged")


def _marked_encoding(start: bytes | bytearray) -> str | None:
    """The encoding shown by a byte-order mark or by the first character's zero bytes, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if 0 not in start[:2]:
        return None
    match tuple(map(bool, start[:4])):
        case (True, False, False, False):
            return "utf-32-le"
        case (False, False, False, True):
            return "utf-32-be"
        case (True, False, _, _):
            return "utf-16-le"
        case (False, True, _, _):
            return "utf-16-be"
    return None


@contextmanager
def _open(path: str | Path) -> Iterator[Any]:
    """Open a file as a stream of decompressed bytes.

    Compression is detected from the first bytes, since standard input has no suffix.
    """
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if str(path) == "-" else None
            stream = stream or stack.enter_context(Path(path).open("rb"))
            if not hasattr(stream, "peek"):
                stream = io.BufferedReader(stream)
            start = stream.peek(8)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(decompress(stream))
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"cannot be read: {reason.lower()}") from None
        raise InputError(f"cannot be decompressed, as it is cut off or damaged: {error}") from None


def _fallback(encoding: str | None) -> str | None:
    """The encoding for text that is not Unicode: `encoding`, or else SIGMAQ_ENCODING, or None."""
    if encoding := encoding or os.environ.get("SIGMAQ_ENCODING"):
        try:
            b"a".decode(encoding, "ignore")
        except (LookupError, UnicodeError):
            raise InputError(
                f"the encoding {quote(encoding)} is unknown: use a name such as cp1252 or shift_jis"
            ) from None
    return encoding or None


def _decode_again(line: str, fallback: str) -> str:
    """Decode a line again, as `fallback` if its bytes are not valid UTF-8."""
    data = line.encode(errors="surrogateescape")
    try:
        line = data.decode()
    except UnicodeDecodeError:
        line = data.decode(fallback, "backslashreplace")
    # Text that was copied from a web page has no-break spaces in place of spaces.
    return line.lstrip("\ufeff").replace("\xa0", " ")
