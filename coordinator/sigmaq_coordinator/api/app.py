"""The application: routes, guards and the OpenAPI description."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI

from sigmaq.model.submission import Submission
from sigmaq_coordinator import dashboard
from sigmaq_coordinator.api import (
    batches,
    clusters,
    guards,
    holding,
    jobs,
    operations,
    outcomes,
    progress,
    tokens,
    users,
)
from sigmaq_coordinator.api.workload_queues import WorkloadQueues
from sigmaq_coordinator.service import Coordinator

_EXAMPLE_JOB = {"name": "hello", "subjobs": [{"cluster": "eu", "tasks": [{"command": "hostname"}]}]}


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds the workload's schema, under names apart from the answers' `Job` and `Cluster`."""
        description = super().openapi()
        known = description["components"]["schemas"]
        if "Workload" not in known:
            workload = Submission.model_json_schema(ref_template="#/components/schemas/New{model}")
            known |= {f"New{name}": schema for name, schema in workload.pop("$defs").items()}
            known["Workload"] = workload | {"examples": [{"jobs": [_EXAMPLE_JOB]}]}
        return description


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.workload_queues = WorkloadQueues()
    async with holding.lifespan(app):
        yield


def create_app(coordinator: Coordinator) -> FastAPI:
    app = _Api(
        title="sigmaq",
        summary="Submit jobs that span clusters, and follow them.",
        version=version("sigmaq"),
        lifespan=_lifespan,
        docs_url=None,  # the stock pages load scripts from other hosts
        redoc_url=None,
        responses=guards.ERRORS,
    )
    app.state.coordinator = coordinator
    guards.install(app)
    for module in (batches, jobs, progress, outcomes, clusters, operations, tokens, users):
        app.include_router(module.router, prefix="/v1")
    app.include_router(operations.probes)
    dashboard.install(app)
    return app
