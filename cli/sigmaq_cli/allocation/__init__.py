"""What a worker has been given, by its flags, its host or a batch system."""
