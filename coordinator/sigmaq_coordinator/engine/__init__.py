"""The services of the coordinator that plans. Each has one method that makes a single pass.

They share one thread and one ledger. After any failure the whole epoch is thrown away and a new
one is built from SQL, so recovery is the same code as starting, and runs as often.
"""
