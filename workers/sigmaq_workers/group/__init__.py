"""One member of a cluster's worker group: a Celery worker whose threads are machines."""
