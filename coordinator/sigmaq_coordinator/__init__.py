"""The coordinator: the HTTP API and dashboard, the workers' gateway, and the planning engine."""
