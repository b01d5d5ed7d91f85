"""What a task's processes use, found without privileges or a cgroup of their own."""
