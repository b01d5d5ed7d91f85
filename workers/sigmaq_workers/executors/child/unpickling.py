"""A pickled function, and a stand-in for the script that it comes from.

multiprocessing sends a function or a class to its processes by name, as `__main__.square`. While a
script's function runs, `__main__` is therefore a module that holds the script's definitions. A
forked process inherits that module, and a spawned one runs this file in its place.
"""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any

from sigmaq import values
from sigmaq_workers.executors.child.resolving import MissingError

_PATH_VARIABLE = "SIGMAQ_PICKLED_FUNCTION"  # tells a spawned process where the definitions are
_WAY_OUT = (
    "A process pool finds a function or a class by its name. Define it at the top of the script, "
    "or in a module that the worker can import, which client.executor(files=[PATH]) sends along."
)


@contextmanager
def loaded(path: str) -> Iterator[Callable[..., Any]]:
    """Load the function anew, so that no task sees another's changes to its variables."""
    function, definitions = _load(path)
    try:
        with _as_script(definitions, path) if definitions else nullcontext():
            yield function
    except pickle.PicklingError as error:
        error.add_note(_WAY_OUT)
        raise


@contextmanager
def _as_script(definitions: dict[str, object], path: str) -> Iterator[None]:
    script = ModuleType("__main__")
    vars(script).update(definitions, __spec__=__spec__)
    real = sys.modules["__main__"]
    sys.modules["__main__"] = script
    os.environ[_PATH_VARIABLE] = path
    try:
        yield
    finally:
        os.environ.pop(_PATH_VARIABLE, None)
        sys.modules["__main__"] = real


def _load(path: str) -> tuple[Callable[..., Any], dict[str, object]]:
    """The function, and by name those of its script's functions and classes that came with it."""
    with open(path, "rb") as parcel:
        theirs = parcel.readline().decode().strip()
        if theirs != (ours := values.PYTHON):
            raise MissingError(
                f"the function was pickled by {theirs}, and this worker runs {ours}: use one "
                "version for both, or move the function to a module that the worker can import"
            )
        unpickler = pickle.Unpickler(parcel)
        try:
            function = unpickler.load()
        except (ImportError, AttributeError) as error:
            raise MissingError("could not load what the function uses") from error
        try:
            return function, unpickler.load()
        except EOFError:  # the function comes from no script
            return function, {}


if __name__ == "__mp_main__":
    globals().update(_load(os.environ[_PATH_VARIABLE])[1])
