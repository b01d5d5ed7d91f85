"""Divides a cluster's machines between users.

The division goes by the machines that each user holds, never by estimates, so false durations gain
nothing. Past use mainly decides who gets the machines that cannot be split, so nobody is shut out
while another catches up.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

# A user whose work has just arrived goes first, unless their excess is at least this.
_FORGIVEN_SECONDS = 10.0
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
    """Split `whole` in proportion to shares, and pass what a user does not want to the others."""
    parts = {}
    modest_first = sorted(contenders.items(), key=lambda pair: pair[1].wanted / pair[1].share)
    shares = math.fsum(each.share for each in contenders.values())
    for user, each in modest_first:
        parts[user] = min(each.wanted, whole * each.share / max(shares, each.share))
        whole -= parts[user]
        shares -= each.share
    return parts


def allot(machines: int, contenders: Mapping[str, Contender]) -> dict[str, int]:
    """Return each user's number of machines, in the order that breaks ties between users."""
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
    """Raise the share of a user whose tasks are short and who has had too little.

    Machines idle between short tasks. Extra machines make up for that, and are soon free again.
    """
    if not contender.is_brisk or contender.excess >= 0 or fair <= 0:
        return contender
    boost = 1 - contender.excess / (fair * _REPAYING_SECONDS)
    return contender._replace(share=contender.share * min(boost, _MOST_BOOST))
