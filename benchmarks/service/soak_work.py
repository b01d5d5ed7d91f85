"""The soak's jobs, which use every feature that has to outlast a fault."""

from sigmaq.client.parcels import with_parcels

SITES = ("eu", "us")
HOST = {"cpus": 4, "memory": 1000, "gpus": 2}  # of each worker
JOBS_IN_A_BATCH = 10
_PINNED, _WIDE, _QUICK = 2, 3, 13  # tasks of a job: at each site, and movable ones
TASKS_IN_A_JOB = len(SITES) * _PINNED + _WIDE + _QUICK
TASKS_IN_A_BATCH = JOBS_IN_A_BATCH * TASKS_IN_A_JOB
_FLAKY_JOBS = 0.05  # the share that have a task whose first attempt fails
_SHAPES = [{}, {"cpus": 2}, {"cpus": 4}, {"memory": 600}, {"gpus": 1}, {"cpus": 2, "gpus": 2}]
# It fails unless it has all of its parent's results. They are long enough to travel as a parcel.
# At a stop signal it exits with 0 and half a result, which must never be recorded as a success.
HALF_A_RESULT = '"half"'
_STEP = f"""#!/bin/sh -e
echo '{HALF_A_RESULT}' > "$SIGMAQ_RESULT"
trap 'exit 0' TERM INT HUP
[ "$1" != flaky ] || [ "$SIGMAQ_ATTEMPT" -gt 1 ]
echo "$SIGMAQ_JOB_ID $1 $SIGMAQ_TASK_INDEX" >> runs
sleep "$2" &
wait $!
[ -z "$3" ] || [ "$(grep -o done "$SIGMAQ_INPUTS/parent.json" | wc -l)" -eq "$3" ]
printf '"%1000s"' "$SIGMAQ_JOB_ID done" > "$SIGMAQ_RESULT"
"""


def worker_flags():
    return ["--memory", HOST["memory"], "--gpus", ",".join(map(str, range(HOST["gpus"])))]


def batch(rng, folder, number, latest_job):
    """Half of the jobs take in the results of another, from this batch or the last.

    One more goes in front, which would run for an hour, and is there to be cancelled.
    """
    script = folder / "step.sh"
    script.write_text(f"{_STEP}# batch {number}\n")  # a new parcel for every worker to fetch
    jobs = []
    for place in range(JOBS_IN_A_BATCH):
        parents = [job["name"] for job in jobs] + [latest_job]
        parent = rng.choice(parents) if rng.random() < 0.5 else None
        jobs.append(
            {
                "name": f"job {place}",
                "weight": rng.choice([1, 2, 5, 10]),
                "files": [str(script)],
                "subjobs": _subjobs(rng, parent),
            }
        )
    endless = {"command": ["sleep", "3600"], "duration": 0.5}
    unwanted = {
        "name": "unwanted",
        "weight": 100,
        "subjobs": [{"any_of": "all", "tasks": [endless]}],
    }
    return with_parcels({"jobs": [unwanted, *jobs]})


def _subjobs(rng, parent):
    def step(label):
        seconds = round(rng.uniform(0.05, 0.5), 2)
        command = ["step.sh", label, str(seconds), str(TASKS_IN_A_JOB) if parent else ""]
        return {
            "command": command,
            "duration": seconds,
            "inputs": {"parent": parent} if parent else {},
        }

    wide = [step("wide") | rng.choice(_SHAPES) for _ in range(_WIDE)]
    if rng.random() < _FLAKY_JOBS:
        wide[0] = step("flaky") | {"retries": 1}
    quick = {"call": "chores:noted", "args": ["quick"], "count": _QUICK}  # these are claimed ahead
    return [
        *({"cluster": site, "tasks": [step(site) | {"count": _PINNED}]} for site in SITES),
        {"any_of": list(SITES), "tasks": wide},
        {"any_of": "all", "tasks": [quick]},
    ]
