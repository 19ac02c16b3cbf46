"""Telling this service's own pages from another site's, and this machine from the network."""

from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from tomoserve.service.access.keys import is_loopback
from tomoserve_api.problems import Problem


def _hostname(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def refuse_foreign_host(headers: Headers) -> None:
    """Stops a page whose own name was pointed at this machine, and a proxy in front of a service
    that has no keys."""
    if not is_loopback(_hostname("//" + headers.get("host", ""))):
        raise Problem(
            403,
            "Without keys this service answers only as localhost or 127.0.0.1. To reach it under "
            "another name, make a key: tomoserve keys create NAME",
        )


def refuse_foreign_origin(headers: Headers, allowed_hosts: Collection[str]) -> None:
    """Stops another site's page from acting through the user's browser. Another port of the same
    host is another site, although browsers send it the same cookies."""
    origin = headers.get("origin")
    if origin is None:
        # Browsers leave Origin out of a GET for a picture or a script, but send this.
        foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        foreign = foreign and headers.get("sec-fetch-mode") != "navigate"
    else:
        own = (headers.get("host", ""), *allowed_hosts)
        foreign = origin.lower().partition("://")[2] not in {name.lower() for name in own if name}
    if foreign:
        raise Problem(
            403,
            "This request comes from another site's page. Behind a proxy, pass the Host header "
            "on, or add the public name, with any port, to TOMOSERVE_ALLOWED_HOSTS.",
        )
