"""Count words in shards at every site, with shell commands, and merge the counts here.

Start a stack with `sigmaq up --cluster eu=4 --cluster us=2`, then run this file. Each task writes
its own shard, standing in for data that already lives at its site.
"""

from collections import Counter

import sigmaq
from sigmaq import Job, Subjob, Task

SHARDS_PER_SITE = 4
COUNT_ONE_SHARD = """
    shard=$(mktemp) && trap 'rm "$shard"' EXIT
    awk -v seed="$SIGMAQ_TASK_INDEX" 'BEGIN {
        srand(seed); n = split("the job waits for its slowest site to finish", words)
        for (i = 0; i < 50000; i++) print words[1 + int(n * rand() ^ 2)]
    }' > "$shard"
    sort "$shard" | uniq -c
"""

with sigmaq.Client() as client:
    shards = [Task(command=COUNT_ONE_SHARD, count=SHARDS_PER_SITE, kind="word-count")]
    sites = [cluster.name for cluster in client.clusters() if cluster.machines_online]
    subjobs = [Subjob(cluster=site, tasks=shards) for site in sites]
    (job,) = client.wait(client.submit(Job(name="word-count", subjobs=subjobs)))
    if job.state != "succeeded":
        raise SystemExit(job.error)
    totals = Counter()
    for attempt in client.logs(job):
        if attempt.state == "succeeded":
            for count, word in map(str.split, attempt.stdout.splitlines()):
                totals[word] += int(count)

print(f"{totals.total():,} words in {job.tasks_total} shards at {', '.join(sites)}")
for word, count in totals.most_common(5):
    print(f"{count:>9,} {word}")
