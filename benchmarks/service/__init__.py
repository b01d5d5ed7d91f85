"""The live service, measured on real processes beside Celery and Dask."""
