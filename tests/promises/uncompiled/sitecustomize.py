"""Leaves the release's kernels as plain Python: compiling them would take longer than the test."""

import numba


def _as_it_is(function):
    function.enable_caching = lambda: None
    return function


numba.njit = lambda **_: _as_it_is
