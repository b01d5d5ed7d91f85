"""Reading workloads and other systems' logs."""
