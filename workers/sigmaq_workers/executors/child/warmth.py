"""Keeps what imports do to the child's process, and undoes what calls do."""

from __future__ import annotations

import _contextvars
import importlib
import os
import sys
import warnings
from _thread import allocate_lock, get_ident
from contextlib import suppress

from sigmaq_workers.executors.child import TYPE_CHECKING, seeds, settings
from sigmaq_workers.executors.child.code import LoadedCode
from sigmaq_workers.executors.child.identity import NAMES, Identity
from sigmaq_workers.executors.child.leftovers import Processes, Threads
from sigmaq_workers.executors.child.loop import EventLoop
from sigmaq_workers.executors.child.state import ProcessState, Setting
from sigmaq_workers.executors.child.tripwire import Tripwire
from sigmaq_workers.executors.child.variables import Variables

if TYPE_CHECKING:
    from collections.abc import Callable
    from contextvars import ContextVar
    from typing import Any

_UNSET = object()
_IDENTITY_KEYS = [name.encode() for name in NAMES]


class Warmth:
    """Watches each import to learn the process's expected state, and restores it after calls."""

    def __init__(self, code: LoadedCode) -> None:
        self.loop = EventLoop()
        self.bound: dict[str, str] = {}  # the identity variables that imports have read
        self.marks = 0  # how many imports have changed the process
        self._code = code
        self._spoilt = False
        self._identity: tuple[object, ...] = (None,) * len(NAMES)
        self._importing = allocate_lock()
        self._main_thread = get_ident()
        self._threads = Threads()
        self._processes = Processes()
        self._generators: list[seeds.SharedGenerator] = []
        self._imported_context: dict[ContextVar[Any], Any] = {}
        self._variables = variables = Variables()
        self._environ = Setting(variables.python.copy, variables.restore)
        self._exported = Setting(variables.exported.copy, variables.restore_exported)
        self._path = settings.items(sys, "path")
        # Many libraries add to these lists on import, which does not affect other modules.
        self._minor = [settings.items(warnings, "filters"), settings.items(sys, "meta_path")]
        self._wire = Tripwire()
        self._kernel_state = ProcessState(settings.of_the_kernel(), {})
        self._state = ProcessState(
            [self._environ, self._exported, self._path, *self._minor, *settings.of_python()],
            settings.OF_MODULES,
        )

    @property
    def has_background(self) -> bool:
        """Whether any background thread or process was left running after the last call."""
        return self._threads.any_kept or self._processes.any_kept

    def install(self) -> None:
        self._variables.install()
        self._wire.install()
        for name in seeds.STATE_FUNCTIONS.keys() & sys.modules.keys():
            self._note_module(name)
        # Every import of a new module passes through here, by statement or by `import_module`.
        machinery = importlib._bootstrap
        find_and_load = machinery._find_and_load  # type: ignore[attr-defined]

        # Its other parameters differ between versions of Python, so they are passed on unread.
        def watched(name: str, *args: Any, **kwargs: Any) -> Any:
            if name in sys.modules:
                return find_and_load(name, *args, **kwargs)
            finish = self._begin_import() if self._importing.acquire(blocking=False) else None
            try:
                module = find_and_load(name, *args, **kwargs)
                self._note_module(name)
                return module
            finally:
                if finish:
                    finish()

        # A module's warnings name its importer, by passing over frames from this file.
        watched.__code__ = watched.__code__.replace(co_filename=find_and_load.__code__.co_filename)
        machinery._find_and_load = watched  # type: ignore[attr-defined]

    def as_import(self, set_up: Callable[[], object]) -> None:
        """Run once-only set-up, whose effects are to stay."""
        finish = self._begin_import() if self._importing.acquire(blocking=False) else None
        try:
            set_up()
        finally:
            if finish:
                finish()

    def enter(self, identity: Identity) -> None:
        """Set the variables that say which task this is."""
        for key, old, new in zip(_IDENTITY_KEYS, self._identity, identity, strict=True):
            if new != old:
                value = os.fsencode(new) if isinstance(new, str) else b"%a" % new
                self._variables.put(key, value)
                self._environ.expected[key] = self._exported.expected[key] = value
        self._identity = identity

    def restore(self, began: float) -> bool:
        """Undo the call that started at `began`. False means that the child must retire."""
        thorough = self._wire.calls_for_a_look(began)
        if self._imported_context:
            for variable, value in self._imported_context.items():
                variable.set(value)
            self._imported_context.clear()
        if not self._state.restore() or (thorough and not self._kernel_state.restore()):
            return False
        self._wire.tripped = False
        for generator in self._generators:
            generator.restore()
        # Marking the filters as changed lets a warning that shows only once show again in the next
        # call.
        warnings._filters_mutated()  # type: ignore[attr-defined]
        if faulthandler := sys.modules.get("faulthandler"):
            faulthandler.cancel_dump_traceback_later()
        if self._spoilt or not self.loop.restore() or self._threads.any_stray():
            return False
        # Even the shortest call can hand work to an existing pool, so kept processes are checked.
        return not ((thorough or self._processes.any_kept) and self._processes.any_stray())

    def _note_module(self, name: str) -> None:
        module = sys.modules.get(name)
        with suppress(Exception):  # anything may stand in `sys.modules`, under any name
            self._code.note_module(module)
            if name in seeds.STATE_FUNCTIONS:
                self._generators.append(seeds.SharedGenerator(module))

    def _begin_import(self) -> Callable[[], None] | None:
        """Record the state before an outermost import, and return a function to call after it."""
        try:
            state = self._state.read()
            kernel_state = self._kernel_state.read()
        except Exception:  # the call has broken something, which must not fail its import
            self._spoilt = True
            return None
        environ = self._variables.python.copy()
        borrowed_path = [entry for entry in sys.path if entry not in self._path.expected]
        modules = set(sys.modules) if borrowed_path else set()
        had_asyncio = "asyncio" in sys.modules
        context = _contextvars.copy_context()
        threads = self._threads.running()
        processes = self._processes.running()
        for generator in self._generators:
            generator.before_import()
        self._variables.start_counting()

        def finish() -> None:
            try:
                self._note_reads(self._variables.stop_counting(), environ)
                if borrowed_path:
                    self._note_loans(set(sys.modules) - modules, borrowed_path)
                changed = [s for s in self._state.keep_changes(state) if s not in self._minor]
                changed += self._kernel_state.keep_changes(kernel_state)
                for variable, value in _contextvars.copy_context().items():
                    if context.get(variable, _UNSET) is not value:
                        self._imported_context[variable] = value
                new_threads = self._threads.running() - threads
                new_processes = self._processes.running() - processes
                self._threads.welcome |= new_threads
                self._processes.welcome |= new_processes
                seeded = [each for each in self._generators if each.after_import()]
                if not had_asyncio:
                    self._provide_loop()
                self.marks += bool(changed or new_threads or new_processes or seeded)
            except Exception:
                self._spoilt = True
            finally:
                self._importing.release()

        return finish

    def _provide_loop(self) -> None:
        """Later calls find the child's event loop current, so the first call must find it too.

        Before Python 3.14, `asyncio.get_event_loop()` made the loop when it was first asked.
        """
        if sys.version_info >= (3, 14) and get_ident() == self._main_thread:
            self.loop.restore()

    def _note_reads(self, names: list[bytes], environ: dict[bytes, bytes]) -> None:
        """Record which identity variables an import read, as later calls need equal values.

        If the import read a value that the call itself had set, the child must retire.
        """
        for key in names:
            if environ.get(key) != self._environ.expected.get(key):  # the call itself set it
                self._spoilt = True
            elif key in _IDENTITY_KEYS:
                self.bound[key.decode()] = str(self._identity[_IDENTITY_KEYS.index(key)])

    def _note_loans(self, modules: set[str], folders: list[str]) -> None:
        """Retire the child if a module came from a folder that only this call put on the path."""
        packages = {name for name in modules if "." not in name}
        places = [os.path.abspath(folder) for folder in folders]
        for name in packages:
            inner = [os.path.join(place, name) for place in places]
            if self._code.search(name, places) or any(map(os.path.isdir, inner)):
                self._spoilt = True
