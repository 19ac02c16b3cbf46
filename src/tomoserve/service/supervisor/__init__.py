"""`tomoserve serve`: the embedded broker, the API and a worker, as one command."""

from tomoserve.service.supervisor.serving import serve

__all__ = ["serve"]
