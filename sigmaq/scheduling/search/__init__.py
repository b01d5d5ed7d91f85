"""The `auto` algorithm: `candidates.py` lists its orders, and `stages.py` its local searches."""
