"""The preprocessing steps, each of which is a field of `preprocess`.

A new one of our own is a line in `_OWN`. Steps run in the registry's order.
"""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import Field, create_model, model_serializer, model_validator

from tomoserve.registry import Registry
from tomoserve.spec.base import PreprocessStep, check_declaration
from tomoserve.spec.reading import PreprocessSpec

_OWN = {"phase": "tomoserve.spec.phase:Phase"}
_MARK = {"x-step": True}  # The page gives such a field a switch.


def _accept(name: str, step: Any) -> type[PreprocessStep]:
    check_declaration(step, PreprocessStep)
    if getattr(step, "needs", None) not in ("projections", "sinograms"):
        raise TypeError(f'{step.__name__}.needs must be "projections" or "sinograms"')
    if ":" not in getattr(step, "function", ""):
        raise TypeError(f'{step.__name__}.function must name a function as "module:name"')
    return step


STEPS = Registry(
    "step", _OWN, _accept, reserved=(*PreprocessSpec.model_fields, *dir(PreprocessSpec))
)


class _WithSteps(PreprocessSpec):
    @model_validator(mode="before")
    @classmethod
    def _switch_steps(cls, given: Any) -> Any:
        """`true` is a step with its defaults, and `false` is none."""
        if isinstance(given, PreprocessSpec) and not isinstance(given, cls):
            return given.model_dump(exclude_unset=True)
        if not isinstance(given, Mapping):
            return given
        switched = {name: on for name in STEPS if isinstance(on := given.get(name), bool)}
        return {**given, **{name: {} if on else None for name, on in switched.items()}}

    @model_serializer(mode="wrap")
    def _drop_unused_steps(self, dump: Any) -> Any:
        """So that the job also opens where a plugin that it does not use is not installed."""
        fields = dump(self).items()
        return {name: value for name, value in fields if name not in STEPS or value is not None}


if TYPE_CHECKING:
    Preprocess = PreprocessSpec
else:
    Preprocess = create_model(
        PreprocessSpec.__name__,
        __base__=_WithSteps,
        __doc__=PreprocessSpec.__doc__,
        __module__=__name__,
        # It has no source in which to look for them.
        __cls_kwargs__={"use_attribute_docstrings": False},
        **{
            name: (
                step | None,
                Field(None, description=inspect.getdoc(step), json_schema_extra=_MARK),
            )
            for name, step in STEPS.items()
        },
    )
    Preprocess.__qualname__ = "Preprocess"  # where pickle looks for it


def chosen_steps(options: PreprocessSpec) -> dict[str, PreprocessStep]:
    """The steps that a job asks for, in the order in which they run."""
    return {name: step for name in STEPS if (step := getattr(options, name, None)) is not None}
