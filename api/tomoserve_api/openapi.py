"""The OpenAPI document: FastAPI's, with what the guard and the streamed bodies add to it."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from tomoserve.spec.job import Job
from tomoserve_api.problems import ProblemDocument, responses
from tomoserve_api.security.authentication import COOKIE
from tomoserve_api.security.guard import is_open

_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "An API key, or a JWT."},
    "header": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
    "basic": {"type": "http", "scheme": "basic", "description": "The key is the password."},
    "session": {"type": "apiKey", "in": "cookie", "name": COOKIE},
}


def document(app: FastAPI) -> dict[str, Any]:
    """Built once."""
    if app.openapi_schema is None:
        app.openapi_schema = _build(app)
    return app.openapi_schema


def _build(app: FastAPI) -> dict[str, Any]:
    built = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    built["security"] = [{name: []} for name in _SCHEMES]
    built["components"]["securitySchemes"] = _SCHEMES
    schemas = built["components"]["schemas"]
    for name in ("HTTPValidationError", "ValidationError"):
        schemas.pop(name, None)
    for model in (ProblemDocument, Job):
        schemas |= _schemas(model, taken=set(schemas))
    for path, operations in built["paths"].items():
        for method, operation in operations.items():
            _add_refusals(operation, is_open(method.upper(), path))
    return built


def _schemas(model: type[BaseModel], taken: set[str], prefix: str = "") -> dict[str, Any]:
    """The model's schema and its parts'. A plugin's class may have the name of one of ours."""
    schema = model.model_json_schema(ref_template=f"#/components/schemas/{prefix}{{model}}")
    parts = {prefix + name: part for name, part in schema.pop("$defs").items()}
    if parts.keys() & {*taken, model.__name__}:
        return _schemas(model, taken, f"{prefix}{model.__name__}.")
    return parts | {model.__name__: schema}


def _add_refusals(operation: dict[str, Any], needs_no_key: bool) -> None:
    statuses = [403] if needs_no_key else [401, 403, 429, 503]
    if "422" in operation["responses"]:  # FastAPI's own entry has another shape than ours.
        statuses.append(422)
    if "requestBody" in operation:
        statuses.append(408)
    if needs_no_key:
        operation["security"] = []
    added = {str(status): entry for status, entry in responses(*statuses).items()}
    operation["responses"] = dict(sorted((operation["responses"] | added).items()))
