"""Jobs that wait for others.

SQL decides which are ready, in the transaction that ends the parent or stores the child, and under
`counters.lock_jobs`. So a parent that has just ended is never missed.
"""
