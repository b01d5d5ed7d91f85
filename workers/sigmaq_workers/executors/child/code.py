"""Whether a new process would load the same code that this one has.

Users' own files are looked at for every job. Installed libraries have too many files for that, so
their folder stands for them, which an installer changes, and a sweep looks at each now and then.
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
_SWEEP_SHARE = 0.01  # of the child's time, at most
_LONGEST_SWEEP_GAP_SECONDS = 1.0
_ENTRY_BYTES = 16  # a folder's size for each name that takes as long to list as one takes to probe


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
    """A stamp to keep. Within one tick of the file system's clock, a change would not show."""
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
        """Its entries that could be the module."""
        names = {module + ending for ending in _ENDINGS}
        self._absent |= names - self._entries
        return names & self._entries

    def gained_a_module(self) -> bool:
        """Tasks write their output to such folders, so most changes mean nothing."""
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
                sys.path_importer_cache.pop(path, None)  # it may say that there is no such folder
        return False


class LoadedCode:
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
        """For those that come from no source file: compiled modules, and members of archives."""
        spec = getattr(module, "__spec__", None)
        if spec is not None and spec.has_location:
            self.note_file(getattr(spec.loader, "archive", spec.origin))

    def search(self, module: str, folders: Iterable[object]) -> bool:
        """Whether a folder has the module. Its arrival in an earlier one will be a change."""
        for folder in folders:
            if isinstance(folder, str) and (entries := self._folder(folder).look_for(module)):
                inner = os.path.join(folder, module)
                if entries != {module} or self._folder(inner).look_for("__init__"):
                    return True
        return False

    def find_spec(
        self, name: str, path: Iterable[str] | None = None, target: object = None
    ) -> None:
        """As a finder on `sys.meta_path` it only listens."""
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
    """Python trusts a .pyc by its source's size and whole second, which an edit may leave alone."""
    try:
        compiled_at = os.stat(cache_from_source(source)).st_mtime_ns
        status = os.stat(source)
    except OSError:
        return False
    if is_installed(source):  # unpacking an image gives every file a late ctime
        return compiled_at < status.st_mtime_ns
    return compiled_at < status.st_ctime_ns + _COARSE_TICK_NS
