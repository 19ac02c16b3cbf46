"""Letting pages at named origins, such as a viewer, use DICOMweb and nothing else."""

from collections.abc import Sequence

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send


def is_from_viewer(scope: Scope, origins: Sequence[str]) -> bool:
    """Whether this is a DICOMweb request by a page at one of `origins`."""
    is_dicomweb = scope["type"] == "http" and scope["path"].startswith("/dicomweb/")
    return is_dicomweb and Headers(scope=scope).get("origin") in origins


class ViewerCors:
    """Stands before the guard: a preflight has no key, and a viewer must be able to read a 401.

    Cookies are not allowed, so a viewer sends a key or a token of its own.
    """

    def __init__(self, app: ASGIApp, origins: Sequence[str]) -> None:
        self._app, self._origins = app, origins
        self._shared = CORSMiddleware(
            app,
            allow_origins=origins,
            allow_methods=("GET", "POST"),
            allow_headers=("*",),
            allow_private_network=True,
            expose_headers=("Warning", "Retry-After", "Tomoserve-Datasets"),
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._shared if is_from_viewer(scope, self._origins) else self._app
        await app(scope, receive, send)
