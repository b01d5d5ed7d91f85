"""The coordinator: HTTP API, planner, publisher, collector, reaper and dashboard."""
