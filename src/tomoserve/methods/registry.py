"""The methods. A new one of our own is a line in `_OWN`."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, ValidationError

from tomoserve.data import KINDS
from tomoserve.registry import Registry, letters
from tomoserve.spec.base import Method, Role, check_declaration

_OWN = {
    "fbp": "tomoserve.methods.fbp.parameters:Fbp",
    "osem": "tomoserve.methods.osem.parameters:Osem",
    "sirt": "tomoserve.methods.sirt.parameters:Sirt",
    "cgls": "tomoserve.methods.cgls.parameters:Cgls",
    "tv": "tomoserve.methods.tv.parameters:Tv",
    "cl": "tomoserve.methods.cl.parameters:Cl",
    "mar": "tomoserve.methods.mar.parameters:Mar",
    "sr": "tomoserve.methods.sr.parameters:Sr",
    "ct4d": "tomoserve.methods.ct4d.parameters:Ct4d",
    "project": "tomoserve.methods.project.parameters:Project",
    "denoise": "tomoserve.methods.denoise.parameters:Denoise",
}
ALIASES: Mapping[str, Mapping[str, Any]] = {
    "fdk": {"name": "fbp"},
    "mlem": {"name": "osem", "subsets": 1},
}
"""Further names, each with the fields that it stands for."""


def _accept(name: str, method: Any) -> type[Method]:
    check_declaration(method, Method)
    field = method.model_fields["name"]
    if field.default != name or field.annotation != Literal[name]:
        raise TypeError(f'{method.__name__} must declare name: Literal["{name}"] = "{name}"')
    roles = getattr(method, "roles", None)
    if not roles or not all(isinstance(r, Role) and r.kind in KINDS for r in roles.values()):
        raise TypeError(f"{method.__name__}.roles must give a Role for each of its inputs")
    if not all(isinstance(word, str) for word in (*roles, *method.basic, *method.requires)):
        raise TypeError(f"{method.__name__} must name its roles and basic fields by text")
    if method.check is Method.check:
        raise TypeError(f"{method.__name__} must define check")
    return method


METHODS = Registry("method", _OWN, _accept, reserved=tuple(ALIASES))

if TYPE_CHECKING:
    AnyMethod = Method
else:
    AnyMethod = Annotated[reduce(operator.or_, METHODS.values()), Field(discriminator="name")]


def without_alias(method: Any) -> Any:
    """A job's `method` with an alias replaced by the fields that it stands for."""
    if not isinstance(method, Mapping) or not isinstance(method.get("name"), str):
        return method
    alias = letters(method["name"])
    meant = ALIASES.get(alias, {})
    for name, value in meant.items():
        if name != "name" and method.get(name) not in (None, value, str(value)):
            fault = f"{alias} is {meant['name']} with {name} {value}. Remove this field, or name "
            error = ValueError(f"{fault}the method {meant['name']}")
            raise ValidationError.from_exception_data(
                "method",
                [{"type": "value_error", "loc": (name,), "input": method, "ctx": {"error": error}}],
            )
    return {**method, **meant}
