"""The rule by which a free machine takes its next task. The workers' claim script is its twin.

The machine walks the ready subjobs in its cluster's order, and each one's pending tasks longest
first. It skips subjobs of grade g while for some h <= g the running tasks of grade h or more number
`caps[h]`. A running task keeps the grade that it started with.

It takes the first task that no strictly faster machine would finish as soon. A task that one
would is counted against the faster machine that ends it earliest, and the walk goes on; after
`LOOKAHEAD` such tasks it takes the next regardless. An overdue machine is not counted on.

A machine that took nothing asks again when the order changes, when a subjob becomes ready, when a
machine that it counted on becomes overdue, and when a task above grade 0 ends.
"""
