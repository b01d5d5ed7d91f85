"""How a job's submitter stands among the users."""

from sigmaq.text.wording import counted
from sigmaq_db import machine_use
from sigmaq_db.database import Connection
from sigmaq_db.queries.jobs import Row


def with_user(connection: Connection, explanation: Row) -> Row:
    job, summary = explanation["job"], explanation["summary"]
    if job["finished_at"]:
        return explanation
    users = machine_use.users(connection)
    user = next(each for each in users if each["name"] == job["submitted_by"])
    for site in explanation["sites"]:
        machines = user["allotted"].get(site["cluster"])
        if machines is None or not site["tasks_queued"]:
            continue
        if site["reason"] in ("queued", "running"):
            sharing = sum(site["cluster"] in each["allotted"] for each in users)
            own = f"{user['name']} is allotted {counted(machines, 'machine')}"
            note = f"; {sharing:,} users share the cluster, and {own}"
            summary += note if summary == f"{site['cluster']}: {site['detail']}" else ""
            site["detail"] += note
    return explanation | {"user": user, "summary": summary}
