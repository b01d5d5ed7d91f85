"""A cluster's worker group, and the protocol that it speaks through Redis."""
