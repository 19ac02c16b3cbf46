"""The Celery worker: it claims the steps of jobs and runs their pipelines."""
