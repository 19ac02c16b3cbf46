"""What the DICOMweb routes share: addresses, and DICOM's JSON."""

import os
import re
from collections.abc import Mapping
from typing import Any

from fastapi import Request
from fastapi.responses import JSONResponse

from tomoserve.io.dicom.values import entry
from tomoserve.service.bridges.holdings import UIDS
from tomoserve.service.bridges.mime import DICOM_JSON
from tomoserve_api.problems import responses

LEVELS = ("studies", "series", "instances")
PARAMETERS = ("study", "series", "instance")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")


class DicomJson(JSONResponse):
    media_type = DICOM_JSON


def path_of(depth: int) -> str:
    """The route of a study (1), a series (2) or an instance (3)."""
    steps = zip(LEVELS[:depth], PARAMETERS, strict=False)
    return "".join(f"/{level}/{{{name}}}" for level, name in steps)


def route_options(path: str, *refusals: int, **answers: Any) -> dict[str, Any]:
    """One function serves several paths, so their parameters are declared here."""
    text = {"in": "path", "required": True, "schema": {"type": "string"}}
    names = [step.strip("{}") for step in path.split("/") if step.startswith("{")]
    return {
        "tags": ["dicomweb"],
        "responses": {**responses(*refusals), **answers},
        "openapi_extra": {"parameters": [{"name": name, **text} for name in names]},
    }


def named_uids(request: Request) -> list[str]:
    """The study, series and instance in the path, as far as it goes."""
    return [request.path_params[name] for name in PARAMETERS if name in request.path_params]


def root_url(request: Request) -> str:
    """Where the caller reaches `/dicomweb`."""
    url = request.base_url
    if request.headers.get("x-forwarded-proto") == "https":
        url = url.replace(scheme="https")
    if (server := request.scope.get("server")) and server[1] and _host_lost_its_port(request):
        url = url.replace(port=server[1])
    return f"{str(url).rstrip('/')}/dicomweb"


def _host_lost_its_port(request: Request) -> bool:
    """A Host without a port means port 80, but dicomweb-client leaves out any port.

    The port of our own socket is a good guess for that client, unless something in between maps
    ports: a proxy, a Kubernetes Service, or whatever serves a public name that the settings list.
    """
    headers, host = request.headers, request.headers.get("host", "").lower()
    public = request.app.state.service.settings.allowed_hosts
    return (
        not re.search(r":[0-9]*$", host)
        and headers.get("user-agent", "").startswith(("python-requests", "dicomweb"))
        and not any(name.startswith(("x-forwarded-", "forwarded")) for name in headers)
        and "KUBERNETES_SERVICE_HOST" not in os.environ  # which every pod has
        and host not in (name.lower() for name in public)
    )


def retrieve_url(root: str, attributes: Mapping[str, str], depth: int) -> str:
    steps = zip(LEVELS[:depth], UIDS, strict=False)
    return root + "".join(f"/{level}/{attributes[keyword]}" for level, keyword in steps)


def to_json(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Valid values by keyword, in DICOM's JSON model. A sequence is a list of such mappings."""
    elements: dict[str, Any] = {}
    for keyword, value in attributes.items():
        tag, vr = entry(keyword)
        items = value.split("\\") if isinstance(value, str) else value
        stated = {"Value": [_json_value(vr, item) for item in items]} if value else {}
        elements[f"{int(tag):08X}"] = {"vr": vr, **stated}
    return dict(sorted(elements.items()))


def _json_value(vr: str, value: Any) -> Any:
    match vr:
        case "SQ":
            return to_json(value)
        case "PN":
            return {k: v for k, v in zip(_NAME_GROUPS, value.split("="), strict=False) if v}
        case "IS" | "US":
            return int(value)
        case "DS":
            return float(value)
    return value
