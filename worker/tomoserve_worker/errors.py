"""The exception that Celery sees."""


class StepFailed(Exception):
    """Its text is only the name of the cause's type. The job's record has the reason."""
