"""Query parameters that were nearly right."""

from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice

from fastapi import Request
from fastapi.dependencies.models import Dependant

from tomoserve_api.problems import Problem

_MOST_COMPARED, _LONGEST_NAME = 16, 32


async def refuse_misspelt(request: Request) -> None:
    """`?artifact=model` must not silently give the result instead.

    Only near misses count, since callers add parameters of their own to get past caches.
    """
    if not request.query_params:
        return
    known = set(_names(request.scope["route"].dependant))
    unknown = (name for name in request.query_params if name not in known)
    for name in islice(unknown, _MOST_COMPARED):
        for meant in get_close_matches(name[:_LONGEST_NAME].lower(), known, 1, 0.7):
            raise Problem.of_fields([(name, f"Unknown parameter; it is probably '{meant}'")])


def _names(dependant: Dependant) -> Iterator[str]:
    yield from (field.alias for field in dependant.query_params)
    for inner in dependant.dependencies:
        yield from _names(inner)
