"""The gateway, which serves workers that have a token for one cluster and no access to Redis.

Nothing that such a *site* sends is trusted. `requests` gives each value a type and bounds,
`request_handler` checks it against what Redis knows, and `allowances` limits how much of anything a
site may use. A gateway keeps nothing that a worker needs, so a worker may move to another
coordinator's gateway at any moment.
"""
