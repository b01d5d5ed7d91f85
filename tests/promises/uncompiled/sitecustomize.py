"""Leaves the release's kernels as plain Python: compiling them would take longer than the test."""

import importlib

import numba


def _as_it_is(function):
    function.enable_caching = lambda: None
    return function


numba.njit = lambda **_: _as_it_is
numba.config.DISABLE_JIT = True

# The kernels for wide and movable tasks cannot run uncompiled, so a release gets no such task.
importlib.import_module("sigmaq.planning.warming").warm_up_for_shapes = lambda policy: None
