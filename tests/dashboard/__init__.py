"""A package, so that the browser and the shared service stop when these tests end."""
