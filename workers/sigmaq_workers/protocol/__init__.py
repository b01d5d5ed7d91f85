"""All that the coordinator and the workers say through Redis: keys, messages and scripts.

Redis holds five kinds of key, and SQL can rebuild them all:

- one hash for each cluster, with its order, its next tasks and its machines. A cluster's state is
  a single key so that it is either whole or missing, whatever is deleted or evicted;
- `sigmaq:pool`, with the next tasks of movable subjobs, which several clusters' orders name;
- `sigmaq:members`, with each worker process's latest heartbeat;
- `sigmaq:reports`, a stream of starts and ends that the coordinator trims once they are in SQL;
- `sigmaq:wishes` and `sigmaq:piece:…`, the pieces of parcels that are asked for and on their way.

An *epoch* is one life of that state. Whenever the coordinator doubts Redis it starts a new epoch,
each worker tells it what ran and what is running, and only then are tasks handed out again.

Every message is bounded: heartbeats are small, and all else goes in pieces.
"""
