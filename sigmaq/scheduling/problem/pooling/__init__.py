"""Movable and wide tasks as loads on pools, which is all that a lower bound needs to know.

A *pool* is one resource of a set of clusters. It acts as one large cluster for the tasks that
cannot run outside the set.
"""
