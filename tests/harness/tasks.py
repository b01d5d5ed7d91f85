"""Tasks whose real runs a test can count and control, through files in the workers' folder."""


def counted(seconds=0.0, count=1, **options):
    """Appends a line to `runs` each time it starts."""
    line = 'echo "$SIGMAQ_JOB_ID $SIGMAQ_CLUSTER $SIGMAQ_TASK_INDEX" >> runs'
    return {"command": f"{line}; sleep {seconds}", "duration": seconds, "count": count, **options}


def gated(gate="gate", count=1, **options):
    """Like `counted`, and it runs until the file `gate` exists."""
    wait = f"until [ -e {gate} ]; do sleep 0.05; done"
    command = f"echo $$ >> pids; {counted()['command']}; {wait}"
    return {"command": command, "duration": 1, "count": count, **options}


def lines(folder, name="runs"):
    path = folder / name
    return path.read_text().splitlines() if path.exists() else []
