"""Count words in shards at every site, and merge the counts at one.

Start a stack with `sigmaq up --cluster eu=4 --cluster us=2`, then run this file. Each task makes up
its own shard, standing in for data that already lives at its site.
"""

import random
from collections import Counter

import sigmaq

SHARDS_PER_SITE = 4
SENTENCE = "the job waits for its slowest site to finish"


def read(shard):
    words = SENTENCE.split()
    return random.Random(shard).choices(words, weights=range(len(words), 0, -1), k=50_000)


def count(shard):
    return Counter(read(shard))


def merge(counts):
    return sum(counts, Counter())


with sigmaq.Client() as client:
    sites = [cluster.name for cluster in client.clusters() if cluster.machines_online]
    shards = {site: [f"{site}-{n}" for n in range(SHARDS_PER_SITE)] for site in sites}
    # Only the merge has weight, since its end is what matters. It waits for the counts.
    counts = client.executor(weight=0).spread(count, shards)
    totals = client.executor(on=sites[0], weight=5).submit(merge, counts).result()

print(f"{totals.total():,} words in {SHARDS_PER_SITE * len(sites)} shards at {', '.join(sites)}")
for word, times in totals.most_common(5):
    print(f"{times:>9,} {word}")
