"""The web page's files."""

import mimetypes
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request
from starlette.responses import FileResponse, Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

_WEB = Path(__file__).parents[1] / "web"
# Stored, but asked about each time, so that an upgrade never mixes old modules with new.
_REVALIDATE = {"Cache-Control": "no-cache"}
# Browsers refuse a module of another type, and some systems' tables give another.
mimetypes.add_type("text/javascript", ".js")

router = APIRouter(include_in_schema=False)


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_REVALIDATE)
        return response


files = _Files(directory=_WEB)
_swagger = _Files(packages=[("fastapi_swagger", "resources")])


@router.api_route("/", methods=["GET", "HEAD"])
async def index() -> Response:
    return FileResponse(_WEB / "index.html", headers=_REVALIDATE)


@router.get("/docs")
async def reference() -> Response:
    return FileResponse(_WEB / "docs.html", headers=_REVALIDATE)


@router.get("/static/swagger/{name}")
async def swagger_file(name: str, request: Request) -> Response:
    if name not in ("swagger-ui-bundle.js", "swagger-ui.css"):
        raise HTTPException(404)
    return await _swagger.get_response(name, request.scope)


@router.get("/favicon.ico")
async def icon() -> Response:
    return FileResponse(_WEB / "icon.svg", headers=_REVALIDATE)
