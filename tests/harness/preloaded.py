"""What forked coordinators share. The fork server imports this, once."""

import gc

import sigmaq_cli.main  # noqa: F401
import sigmaq_coordinator.server  # noqa: F401
from sigmaq.planning.warming import warm_up_for_anything
from sigmaq.scheduling.policy import Policy

warm_up_for_anything(Policy("auto"))
gc.freeze()
