"""The algorithms that put all jobs in one order, by the names that users give them."""

from collections.abc import Callable

from sigmaq.scheduling.orderings.baselines import fifo, wspt
from sigmaq.scheduling.orderings.cc_tspt import cc_atspt, cc_tspt
from sigmaq.scheduling.orderings.ordering import Ordering
from sigmaq.scheduling.orderings.swag import swag
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures

ORDERINGS: dict[str, Callable[[Instance, Measures], Ordering]] = {
    "cc-tspt": cc_tspt,
    "cc-atspt": cc_atspt,
    "wspt": wspt,
    "swag": swag,
    "fifo": fifo,
}
