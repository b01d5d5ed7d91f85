"""What a service needs before it starts: its socket, certificate, token and logs."""
