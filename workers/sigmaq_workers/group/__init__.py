"""One worker of a cluster's group: a Celery worker whose threads are machines."""
