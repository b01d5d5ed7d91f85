"""A worker's link through a coordinator's gateway: one outbound WebSocket."""
