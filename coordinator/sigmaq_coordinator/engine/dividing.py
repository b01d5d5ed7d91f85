"""Turns an order into one for each user, where several have tasks ready at a cluster."""

from sigmaq_coordinator.engine.window import Fronts
from sigmaq_coordinator.state.clusters import Cluster
from sigmaq_coordinator.state.ledger import Ledger
from sigmaq_coordinator.state.use import Waiting
from sigmaq_coordinator.state.work import Stage
from sigmaq_workers.protocol.coordinator_link import Allotment, OrderEntry, Update
from sigmaq_workers.protocol.messages import user_number


def divide(ledger: Ledger, cluster: Cluster, fronts: Fronts, update: Update) -> None:
    """If several users have ready tasks, give the update an order and an allotment for each."""
    machines = len(cluster.speeds())
    waiting = {user: _waiting(ledger, front, machines) for user, front in fronts.items()}
    ready = {user: tasks for user, tasks in waiting.items() if tasks.machines}
    if allotted := ledger.use.divide(cluster, ready):
        update.caps = [machines]
        update.lanes = [fronts[user] for user in allotted]
        update.shares = [Allotment(user_number(user), count) for user, count in allotted.items()]


def _waiting(ledger: Ledger, front: list[OrderEntry], enough: int) -> Waiting:
    """Count the machines that a user's ready tasks would hold, up to `enough`."""
    wanted = 0
    for entry in front:
        subjob = ledger.subjobs[entry.subjob]
        takeable = subjob.tally[Stage.WAITING] + subjob.tally[Stage.LOADED]
        wanted += takeable * subjob.record.shape.cpus
        if wanted >= enough:
            break
    return Waiting(min(wanted, enough), width=ledger.subjobs[front[0].subjob].record.shape.cpus)
