"""A kernel gives the right answer whatever has become of its cache."""

import importlib
import os
import subprocess
import sys

import pytest

from sigmaq.kernels import compiling
from sigmaq.kernels.compiling import announcing

SOURCE = """
from sigmaq.kernels.compiling import kernel

@kernel
def triple(number):
    return 3 * number
"""


def empty(path):
    path.write_bytes(b"")


def cut(path):
    path.write_bytes(path.read_bytes()[:-40])


def scramble_the_middle(path):
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 16] = b"\xff" * 16
    path.write_bytes(content)


def replace_with_a_folder(path):
    path.unlink()
    path.mkdir()


def compiles(source):
    """Load the kernel anew, check its answer, and say whether it had to be compiled."""
    sys.modules.pop(source.stem, None)
    module = importlib.import_module(source.stem)
    announced = []
    with announcing(lambda: announced.append(True)):
        assert module.triple(14) == 42
    return bool(announced)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [empty, cut, scramble_the_middle, replace_with_a_folder])
def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    source = tmp_path / "tripling.py"
    source.write_text(SOURCE)
    assert compiles(source)
    assert not compiles(source)
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    damage(cached)
    assert compiles(source)
    assert compiles(source) == (damage is replace_with_a_folder)


@pytest.mark.parametrize("package", ["arithmetic", "elsewhere"])
def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(
    tmp_path, monkeypatch, package
):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (folder := tmp_path / "arithmetic").mkdir()
    (tmp_path / package).mkdir(exist_ok=True)
    caller = SOURCE.replace("3 * number", "called.triple(number)")
    (folder / "caller.py").write_text(f"from {package} import called\n{caller}")
    for factor in (3, 4):
        (tmp_path / package / "called.py").write_text(SOURCE.replace("3", str(factor)))
        for name in ("arithmetic", package, f"{package}.called", "arithmetic.caller"):
            sys.modules.pop(name, None)
        compiling._imported_stamps.cache_clear()  # as in a new process
        compiling._checksum.cache_clear()
        assert importlib.import_module("arithmetic.caller").triple(1) == factor


WITHOUT_INTERNALS = """
import numba.core.caching, numpy as np
from numba.core import cpu

del numba.core.caching.CompileResultCacheImpl
known = cpu.CPUTargetOptions
cpu.CPUTargetOptions = object
from sigmaq.kernels import numba_internals
from sigmaq.kernels.compiling import kernel
cpu.CPUTargetOptions = known

@kernel
def second(values):
    numba_internals.prefetch(values, 1)
    return values[1]

assert not numba_internals.QUICK_OPTIONS
assert second(np.arange(3)) == 1
"""


def test_kernels_run_uncached_when_numba_lacks_the_internals_that_they_use(tmp_path):
    (script := tmp_path / "script.py").write_text(WITHOUT_INTERNALS)
    subprocess.run(
        [sys.executable, script],
        check=True,
        cwd=tmp_path,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    assert not list(tmp_path.rglob("*.nbi"))
