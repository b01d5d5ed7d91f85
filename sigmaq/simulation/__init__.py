"""The service in virtual time."""
