"""Whether a new process would load the same code that this one has.

Users' own files are checked for every job. Installed libraries have too many files for that, so
only their folder, which any installer changes, is checked each time, and their files now and then.
"""

from __future__ import annotations

import os
import sys
import time
from importlib.machinery import PathFinder, SourceFileLoader, all_suffixes
from importlib.util import cache_from_source

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterable
    from types import CodeType

    Stamp = tuple[int, ...] | None

_STANDARD_LIBRARY = os.path.dirname(os.__file__)
_STANDARD_ZIP = os.path.join(
    os.path.dirname(_STANDARD_LIBRARY), f"python{sys.version_info[0]}{sys.version_info[1]}.zip"
)
_LIBRARY_FOLDERS = ("/site-packages", "/dist-packages")
_ENDINGS = ("", *all_suffixes())
_SECOND_NS = 10**9
_FINE_TICK_NS = 10**7
_COARSE_TICK_NS = 2 * _SECOND_NS
_UNSETTLED = ()  # a stamp that no file has
# Checking installed libraries' files may take at most this share of the child's time.
_SWEEP_SHARE = 0.01
_LONGEST_SWEEP_GAP_SECONDS = 1.0
# Listing this many bytes of a folder takes about as long as probing for one name.
_ENTRY_BYTES = 16


def is_installed(path: str) -> bool:
    """Whether the file is a library's, rather than the user's own."""
    standard = (f"{_STANDARD_LIBRARY}/", f"{_STANDARD_ZIP}/", "<frozen ")
    return f"{path}/".startswith(standard) or any(f"{name}/" in path for name in _LIBRARY_FOLDERS)


def _stamp(path: str) -> Stamp:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino


def _settled_stamp(path: str) -> Stamp:
    """Return the file's stamp, or `_UNSETTLED` if it changed within the last clock tick.

    A second change within the same tick of the file system's clock would leave the stamp equal.
    """
    if stamp := _stamp(path):
        changed_at = stamp[0]
        tick = _FINE_TICK_NS if changed_at % _SECOND_NS else _COARSE_TICK_NS
        if abs(time.time_ns() - changed_at) < tick:
            return _UNSETTLED
    return stamp


class _Folder:
    """A folder that imports have searched, and the names that they did not find in it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.stamp = _settled_stamp(path)
        self._entries = self._list()
        self._absent: set[str] = set()

    def look_for(self, module: str) -> set[str]:
        """Return the entries that could be the module, and remember the names that are absent."""
        names = {module + ending for ending in _ENDINGS}
        self._absent |= names - self._entries
        return names & self._entries

    def gained_a_module(self) -> bool:
        """Whether a name that an import missed has appeared. Other new files do not count."""
        self.stamp = _settled_stamp(self.path)
        try:
            if os.stat(self.path).st_size > len(self._absent) * _ENTRY_BYTES + 4096:
                return any(os.access(f"{self.path}/{name}", os.F_OK) for name in self._absent)
        except OSError:
            return False
        self._entries = self._list()
        return not self._absent.isdisjoint(self._entries)

    def _list(self) -> set[str]:
        try:
            return set(os.listdir(self.path))
        except (OSError, ValueError):
            return set()


class _Watched:
    def __init__(self) -> None:
        self.files: dict[str, Stamp] = {}
        self.folders: dict[str, _Folder] = {}

    def changed(self) -> bool:
        # Copies, since another thread may be importing.
        for path, stamp in self.files.copy().items():
            if _stamp(path) != stamp:
                return True
        for path, folder in self.folders.copy().items():
            if _stamp(path) != folder.stamp:
                if folder.gained_a_module():
                    return True
                # The import system may have cached that this folder does not exist.
                sys.path_importer_cache.pop(path, None)
        return False


class LoadedCode:
    """Records the files and folders that imports use, to tell when the code has changed."""

    def __init__(self) -> None:
        self._own = _Watched()
        self._installed = _Watched()
        self._next_sweep = 0.0

    def install(self) -> None:
        """Take note of every search and every source file from here on."""
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        get_code = SourceFileLoader.get_code

        def get_current_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
            self.note_file(loader.path)
            if type(loader) is SourceFileLoader and _bytecode_is_doubtful(loader.path):
                loader = _SourceOnlyLoader(loader.name, loader.path)
            return get_code(loader, fullname)

        SourceFileLoader.get_code = get_current_code  # type: ignore[method-assign, assignment]

    def changed(self) -> bool:
        if self._own.changed():
            return True
        began = time.monotonic()
        if began < self._next_sweep:
            return False
        if self._installed.changed():
            return True
        gap = (time.monotonic() - began) / _SWEEP_SHARE
        self._next_sweep = began + min(gap, _LONGEST_SWEEP_GAP_SECONDS)
        return False

    def note_file(self, path: str) -> None:
        path = os.path.abspath(path)
        files = (self._installed if is_installed(path) else self._own).files
        if path not in files:
            files[path] = _settled_stamp(path)

    def note_module(self, module: object) -> None:
        """Watch the file of a module with no source file, such as an extension or a zip member."""
        spec = getattr(module, "__spec__", None)
        if spec is not None and spec.has_location:
            self.note_file(getattr(spec.loader, "archive", spec.origin))

    def search(self, module: str, folders: Iterable[object]) -> bool:
        """Whether any folder has the module. Those searched first are watched for its arrival."""
        for folder in folders:
            if isinstance(folder, str) and (entries := self._folder(folder).look_for(module)):
                inner = os.path.join(folder, module)
                if entries != {module} or self._folder(inner).look_for("__init__"):
                    return True
        return False

    def find_spec(
        self, name: str, path: Iterable[str] | None = None, target: object = None
    ) -> None:
        """Record an import's search. This finder returns None, so the import goes on as usual."""
        self.search(name.rpartition(".")[2], sys.path if path is None else path)

    def _folder(self, path: str) -> _Folder:
        if folder := self._own.folders.get(path) or self._installed.folders.get(path):
            return folder
        folder = _Folder(path)
        if path.endswith(_LIBRARY_FOLDERS):  # any installation may change what an import does
            self._own.files[path] = folder.stamp
        quiet = is_installed(path) or path in self._own.files
        (self._installed if quiet else self._own).folders[path] = folder
        return folder


class _SourceOnlyLoader(SourceFileLoader):
    def get_data(self, path: str) -> bytes:
        if path != self.path:
            raise FileNotFoundError(path)
        return super().get_data(path)


def _bytecode_is_doubtful(source: str) -> bool:
    """Whether the .pyc may be older than the last edit of its source.

    Python compares only the source's size and its time in whole seconds, so it can miss an edit.
    """
    try:
        compiled_at = os.stat(cache_from_source(source)).st_mtime_ns
        status = os.stat(source)
    except OSError:
        return False
    if is_installed(source):  # unpacking an image gives every file a late ctime
        return compiled_at < status.st_mtime_ns
    return compiled_at < status.st_ctime_ns + _COARSE_TICK_NS
