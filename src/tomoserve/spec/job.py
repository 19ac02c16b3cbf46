"""The job."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, field_validator

from tomoserve.data import Inputs
from tomoserve.errors import InputError
from tomoserve.methods.registry import ALIASES, METHODS, AnyMethod, without_alias
from tomoserve.spec.base import Demand, Role, Spec
from tomoserve.spec.bridges import PeerName, PullSpec, ResultPath
from tomoserve.spec.fields import assign
from tomoserve.spec.geometry import GeometrySpec, GridSpec
from tomoserve.spec.output import STUDY, STUDY_ROLE, OutputSpec
from tomoserve.spec.reading import Name, ReadSpec
from tomoserve.spec.steps import Preprocess

Reference = Annotated[str, Field(min_length=1, max_length=4096)]
SweptValue = bool | int | float | Annotated[str, Field(max_length=256)]
_SWEPT_SECTIONS = ("method", "geometry", "grid", "preprocess", "output")


class Job(Spec):
    """One run of one method. Only `method.name` is required."""

    method: AnyMethod
    """What to compute."""
    inputs: dict[Name, Reference | Annotated[list[Reference], Field(max_length=64)]] = Field(
        default_factory=dict, max_length=16
    )
    """For each role, the id of a dataset or of a job that succeeded."""
    read: dict[Name, ReadSpec] = Field(default_factory=dict, max_length=16)
    """For each role, how to read its file."""
    geometry: GeometrySpec = GeometrySpec()
    grid: GridSpec = GridSpec()
    preprocess: Preprocess = Preprocess()
    output: OutputSpec = OutputSpec()
    sweep: dict[Name, Annotated[list[SweptValue], Field(min_length=1, max_length=256)]] = Field(
        default_factory=dict, max_length=1, exclude_if=lambda sweep: not sweep
    )
    """One field by its dotted name, with a list of values. The job runs once for each, and the
    results are stacked on a new first axis."""
    pull: dict[Name, PullSpec] = Field(default_factory=dict, max_length=16)
    """For each role that is not in `inputs`, what the service fetches from a peer."""
    deliver: list[PeerName] = Field(default_factory=list, max_length=16)
    """Names of the peers to which the service sends the result."""
    deliver_path: ResultPath | None = Field(default=None, exclude_if=lambda path: path is None)
    """The result's name in the results folder of a `folder` or an `s3` peer. Its suffix picks the
    format. `{name}` is the stem of the pulled path, and `{id}` the job's. Default:
    `{name}_{id}.h5`."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where to compute. `cuda` fails where there is no GPU; `auto` takes what a worker has."""
    label: Annotated[str, Field(max_length=200)] = ""
    """Your own name for the job."""

    _without_alias = field_validator("method", mode="before")(without_alias)

    def role(self, name: str) -> Role:
        """The method's input role of that name."""
        if name == STUDY:
            return STUDY_ROLE
        if name not in self.method.roles:
            raise InputError(
                f"The method {self.method.name} has no input '{name}'. It takes: "
                f"{', '.join(self.method.roles)}.",
                f"inputs.{name}",
            )
        return self.method.roles[name]

    def references(self) -> dict[str, list[str]]:
        """`inputs`, with every role's value as a list."""
        return {
            role: [value] if isinstance(value, str) else value
            for role, value in self.inputs.items()
        }

    def swept(self) -> list["Job"]:
        """The job with each value of its sweep in turn; without a sweep, itself."""
        return [
            self._with(name, value) for name, values in self.sweep.items() for value in values
        ] or [self]

    def _with(self, name: str, value: SweptValue) -> "Job":
        if name.partition(".")[0] not in _SWEPT_SECTIONS or "." not in name:
            raise InputError(
                f"'{name}' cannot be swept. Name a field of {', '.join(_SWEPT_SECTIONS)}, such as "
                "geometry.axis_column.",
                "sweep",
            )
        fields = self.model_dump(mode="json", exclude_defaults=True, exclude={"sweep"})
        fields["method"]["name"] = self.method.name
        try:
            assign(fields, name, value)
            job = parse_job(fields)
        except InputError as error:
            raise InputError(
                f"The sweep's value {value!r} does not fit. {error}", "sweep"
            ) from None
        if job.method.roles != self.method.roles:
            raise InputError(
                f"{job.method.name} takes other inputs than {self.method.name}.", "sweep"
            )
        return job

    def check(self, inputs: Inputs) -> Demand:
        """Refuse what can be refused before any work, and size the job."""
        demands = [job._check_one(inputs) for job in self.swept()]
        if not self.sweep:
            return demands[0]
        if self.method.gives != "volume":
            raise InputError(f"A sweep stacks volumes, and {self.method.name} gives none.", "sweep")
        shape = stacked_shape([demand.output_shape for demand in demands])
        held = 4 * shape[0] * shape[2] * shape[3]
        most = max(demands, key=lambda demand: demand.memory_bytes)
        return Demand(shape, most.memory_bytes + held, lambda room: most.mend(room - held))

    def _check_one(self, inputs: Inputs) -> Demand:
        for name in (*inputs.roles, *self.read):
            self.role(name)
        for name, role in self.method.roles.items():
            count = len(inputs.roles.get(name, ()))
            if (role.required and not count) or (count > 1 and not role.several):
                raise InputError(
                    f"The method {self.method.name} needs one {role.kind} as the input '{name}', "
                    f"and has {count}.",
                    f"inputs.{name}",
                )
        self.output.check(inputs)
        demand = self.method.check(self, inputs)
        if self.grid.slices is None:
            return demand
        if not self.method.fills_grid(inputs):
            raise InputError(
                f"grid.slices is for reconstructions from a scan, and {self.method.name} gives its "
                "whole result here. Remove it.",
                "grid.slices",
            )
        start, stop = self.grid.chosen(demand.output_shape[0])
        return Demand((stop - start, *demand.output_shape[1:]), demand.memory_bytes, demand.mend)


def stacked_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """The shape of a sweep's result, from those of its runs."""
    if len(shapes[0]) != 3:
        raise InputError("A sweep stacks volumes, and this result already has phases.", "sweep")
    if other := next((shape for shape in shapes if shape != shapes[0]), None):
        raise InputError(
            f"The sweep's results would have the shapes {shapes[0]} and {other}, which cannot be "
            "stacked. State grid.shape, or run one job for each value.",
            "sweep",
        )
    return (len(shapes), *shapes[0])


def field_errors(error: ValidationError) -> list[tuple[str, str]]:
    """Each fault as (dotted field, message), without the union branches Pydantic puts in paths."""
    faults: dict[str, list[str]] = {}
    for fault in error.errors(include_url=False):
        path = [
            str(step)
            for index, step in enumerate(fault["loc"])
            if not (index == 1 and fault["loc"][0] == "method" and step in METHODS)
            and not _is_branch(step)
        ]
        message = fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            message = "Unknown field; check its spelling and place"
        elif _is_gap(fault):
            path, message = path[:-1], "Has too few numbers; give one for each axis"
        elif fault["type"] in ("float_parsing", "int_parsing"):
            kind = "whole number" if fault["type"] == "int_parsing" else "number such as 0.5"
            message = f"Input should be a {kind}, without a unit"
        elif fault["type"] == "tuple_type":
            message = "Input should be a list, with a number for each axis"
        elif fault["type"] in ("model_type", "model_attributes_type"):
            example = ', such as {"name": "fbp"}' if path == ["method"] else " of fields"
            message = f"Input should be an object{example}"
        elif fault["type"].startswith("union_tag"):
            path, message = [*path, "name"], f"Must be one of {', '.join([*METHODS, *ALIASES])}"
        said = faults.setdefault(".".join(path), [])
        said.append(message.removeprefix("Input should be ") if said else message)
    # A value may fail each branch of a union, whose inner faults say more than its own.
    return [
        (field, ", or ".join(dict.fromkeys(said)))
        for field, said in faults.items()
        if not any(other.startswith(f"{field}.") for other in faults)
    ]


def _is_gap(fault: Mapping[str, Any]) -> bool:
    """Whether a place in a list of numbers was left out, or left empty."""
    empty = fault["type"] in ("int_type", "float_type") and fault["input"] is None
    return (empty or fault["type"] == "missing") and isinstance(fault["loc"][-1], int)


def _is_branch(step: int | str) -> bool:
    return isinstance(step, str) and (
        step in ("bool", "int", "float", "str", "AngleSteps")
        or step.startswith(("literal[", "list[", "tuple[", "constrained-", "function-"))
    )


def parse_job(job: Job | Mapping[str, Any]) -> Job:
    """`job` as a `Job`, or an `InputError` that names each wrong field."""
    try:
        return Job.model_validate(job)
    except ValidationError as error:
        faults = field_errors(error)
        message = " ".join(f"{field or 'job'}: {text.rstrip('.')}." for field, text in faults[:8])
        raise InputError(message, faults[0][0] or None) from None
