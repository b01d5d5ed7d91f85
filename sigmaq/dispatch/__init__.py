"""The rule by which a free machine takes its next task. The workers' claim script is its twin.

A subjob has one queue of tasks, longest first, and a *place* in the order of each cluster that can
run it. Each place has a *grade*, by which the planner keeps machines in reserve for short work.
A task's *shape* is the CPUs, memory and GPUs that it needs, all on one host.

The machine walks the ready subjobs in its cluster's order. It skips those of grade g while for some
h <= g the tasks of grade h or more hold `caps[h]` machines. A running task keeps the grade that it
started with. For each subjob in turn:

1. *Room.* A task takes this machine and the next idle ones of its host, fastest first and then by
   number, and runs at the speed of the slowest. A subjob whose shape does not fit in what is free
   on the host is *blocked*, and is passed.
2. *Promises.* The first `PROMISES` blocked subjobs are each promised hosts that have no promise
   yet: those that should have room soonest, one for each queued task. A host whose lifetime would
   end before the longest task is left out. A host is *late* if a task that must end to make the
   room is overdue. It is promised, but does not count, and starts nothing further down the order.
3. *Limit.* A task must end, by its estimate, within its host's lifetime. On a promised host it must
   also end by the promised time, unless it fits in what the promise leaves *spare*. If the
   subjob's longest task would not, its shortest is tried, and failing that the subjob is passed.
4. *Faster machines.* A one-CPU task that a strictly faster machine would finish as soon is booked
   on the one that ends it earliest, and the walk goes on to the next task. That stops after
   `LOOKAHEAD` such tasks, or once a subjob has missed its room or its limit. A machine is not
   counted on if it is overdue, or if its lifetime would end first.

Idle machines claim fastest first. Among equals, the site with the most idle machines goes first.
One that took nothing asks again when the order changes, when a subjob becomes ready, when a task
ends at its cluster, when a machine that it counted on becomes overdue, and, if a promise held it,
when a task starts. Promises are never stored: they follow from the running tasks at each claim.

If no task is movable or wide, only the last step matters. The kernels are then given None for their
`ShapeTables`, and are compiled without the other steps.
"""
