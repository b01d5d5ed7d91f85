"""Dividing a cluster's machines between users.

It goes by the machines that each holds, never by estimates, so false durations gain nothing.
Past use only settles what cannot be split, so nobody is shut out for another to catch up.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

_FORGIVEN_SECONDS = 10.0  # of excess, in a user whose work has just arrived
_REPAYING_SECONDS = 2.0
_MOST_BOOST = 2.0
_ROUNDING = 1e-9


class Contender(NamedTuple):
    """A user who has work at the cluster."""

    share: float
    wanted: float  # machines: those that it holds, and those that its ready tasks would
    width: int = 1  # of its next task
    excess: float = 0.0  # machine-seconds beyond its share; below 0 if it has had less
    used: float = 0.0  # machine-seconds
    is_new: bool = False  # none of its present work has started
    is_brisk: bool = False  # its tasks have been ending within a second


def fair_parts(whole: float, contenders: Mapping[str, Contender]) -> dict[str, float]:
    """In proportion to shares, with what one does not want going to the others."""
    parts = {}
    modest_first = sorted(contenders.items(), key=lambda pair: pair[1].wanted / pair[1].share)
    shares = math.fsum(each.share for each in contenders.values())
    for user, each in modest_first:
        parts[user] = min(each.wanted, whole * each.share / max(shares, each.share))
        whole -= parts[user]
        shares -= each.share
    return parts


def allot(machines: int, contenders: Mapping[str, Contender]) -> dict[str, int]:
    """Each user's machines. Of two who are equally far from theirs, the earlier goes first."""
    fair = fair_parts(machines, contenders)
    boosted = {user: _boosted(each, fair[user]) for user, each in contenders.items()}
    fair = fair_parts(machines, boosted)
    ranked = sorted(contenders.items(), key=lambda pair: (*_precedence(pair[1]), pair[0]))
    allotted = {
        user: int(fair[user] / each.width + _ROUNDING) * each.width for user, each in ranked
    }
    left = machines - sum(allotted.values())
    for user, each in ranked:
        # A wide task may need more than is left, which it gets only while it has had too little.
        affordable = each.width <= left or each.excess <= 0
        if left > 0 and affordable and allotted[user] < fair[user] - _ROUNDING:
            allotted[user] += each.width
            left -= each.width
    return allotted


def _precedence(contender: Contender) -> tuple[bool, float, float]:
    leads = contender.is_new and contender.excess < _FORGIVEN_SECONDS
    return not leads, contender.excess / contender.share, contender.used / contender.share


def _boosted(contender: Contender, fair: float) -> Contender:
    """Machines idle between short tasks. More of them make up for it, and are soon given back."""
    if not contender.is_brisk or contender.excess >= 0 or fair <= 0:
        return contender
    boost = 1 - contender.excess / (fair * _REPAYING_SECONDS)
    return contender._replace(share=contender.share * min(boost, _MOST_BOOST))
