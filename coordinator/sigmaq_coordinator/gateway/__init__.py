"""The gateway: it serves workers that have a token for one cluster, and no access to Redis.

Nothing that such a *site* sends is trusted. `requests` gives each value a type and bounds, `desk`
holds it against what Redis knows, and `allowances` limits how much of anything a site may use. A
gateway keeps nothing that a worker needs, so any coordinator's will do at any moment.
"""
