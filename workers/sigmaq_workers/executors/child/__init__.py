"""The warm child, which runs Python callables one after another.

It imports only the standard library, so that users' modules may have any name, and little of that,
so that it starts fast: `typing`, `dataclasses`, `pathlib` and `signal` are left out on purpose.
"""

TYPE_CHECKING = False  # type checkers take any constant of this name to be true
