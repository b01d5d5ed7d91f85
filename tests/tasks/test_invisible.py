"""A call gives in a warm child what it gives in a new one."""

import json
import os
import random
import runpy

import pytest

from tests.tasks.machine import CALLABLES, write

_UNTIDY = runpy.run_path(str(CALLABLES / "untidy.py"))
RESTORED = list(_UNTIDY["RESTORED"])
RETIRING = list(_UNTIDY["RETIRING"])

LOUD_ON_IMPORT = """
    import logging, os, sys
    from untidy import do, look
    os.environ["LOUD"] = "yes"
    sys.path.append("/loud")
    logging.basicConfig(format="loud: %(message)s")
"""


def observed(ending):
    return ending._replace(result=json.loads(ending.result or "null"))._asdict()


def test_each_mess_is_undone_and_the_child_stays(machine):
    clean = observed(machine.call("untidy:look"))
    assert clean["stdout"] == "printed ✓\nwritten\n"
    assert "logged\n" in clean["stderr"]
    assert "UserWarning: warned" in clean["stderr"]
    pid = machine.result("untidy:pid")
    for mess in RESTORED:
        assert (machine.call("untidy:do", mess).state == "failed") == (mess in ("exit", "raise"))
        assert observed(machine.call("untidy:look")) == clean, mess
        assert machine.result("untidy:pid") == pid, mess


@pytest.mark.parametrize("swap", ["os:umask", "signal:alarm"])
def test_even_the_shortest_call_is_undone(machine, swap):
    assert 63 not in {machine.result(swap, 63) for _ in range(40)}  # each gives the value before


@pytest.mark.parametrize("mess", RETIRING)
def test_a_mess_that_cannot_be_undone_retires_the_child(machine, mess):
    if mess.startswith("nice") and os.nice(0) == 19:
        pytest.skip("nothing is nicer than this test")
    clean = observed(machine.call("untidy:look"))
    pid = machine.result("untidy:pid")
    assert (machine.call("untidy:do", mess).state == "failed") == (mess == "crash")
    assert observed(machine.call("untidy:look")) == clean
    assert machine.result("untidy:pid") != pid


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 6))]
)
def test_random_sequences_give_the_same_warm_and_cold(machines, seed):
    warm = machines()
    cold = machines()
    write("loud.py", LOUD_ON_IMPORT)
    write("inner/empty", "")
    chance = random.Random(seed)
    places = [
        ("untidy", {}),
        ("untidy", {"env": {"COLOUR": "teal"}}),
        ("untidy", {"cwd": "inner"}),
        ("loud", {}),
    ]
    references = {}  # a new process gives the same each time, so each call runs cold once
    for _ in range(20 if seed else 4):
        module, place = chance.choice(places)
        messes = chance.choices(RESTORED * 2 + RETIRING, k=chance.randint(1, 3))
        calls = [{"call": f"{module}:do", "args": [mess], **place} for mess in messes]
        for module_then, place_then in [chance.choice(places), (module, place)]:
            calls.append({"call": f"{module_then}:look", **place_then})
        for action in calls:
            if str(action) not in references:
                references[str(action)] = observed(cold.run(action))
                cold.executor.close()
            assert observed(warm.run(action)) == references[str(action)], (messes, action)
