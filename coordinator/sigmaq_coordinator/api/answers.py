"""Answers that can be too long to check against their model."""

from typing import Any

import orjson
from fastapi import Response

from sigmaq_db.submissions import Accepted


def json_response(document: Any, status: int = 200) -> Response:
    return Response(orjson.dumps(document), status, media_type="application/json")


def accepted_response(accepted: Accepted) -> Response:
    jobs = [{"id": id, "name": name} for id, name in accepted.jobs]
    return json_response({"id": accepted.id, "jobs": jobs}, 201)
