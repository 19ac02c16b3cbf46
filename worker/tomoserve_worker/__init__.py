"""The Celery worker: each step of a job is a task, which runs a part of the job's pipeline."""
