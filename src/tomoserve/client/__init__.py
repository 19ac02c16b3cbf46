"""Python client of the REST API."""

from tomoserve.client.client import Client

__all__ = ["Client"]
