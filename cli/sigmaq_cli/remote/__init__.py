"""What the commands that talk to a coordinator share."""
