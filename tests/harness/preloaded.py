"""What forked coordinators share. The fork server imports this, once."""

import gc

import sigmaq_cli.main  # noqa: F401
import sigmaq_coordinator.server  # noqa: F401
from sigmaq.planning.deciding import warm_up
from sigmaq.scheduling.policy import Policy

warm_up(Policy("auto"), pipelines=True)
gc.freeze()
