"""From a job's references to its opened inputs.

A reference is a dataset's id, a succeeded job's id, or `<job id>/<artefact>`.
"""

from contextlib import suppress
from pathlib import Path

from tomoserve import io
from tomoserve.data import Data, Inputs
from tomoserve.errors import InputError
from tomoserve.service.bridges.folders import dataset_path
from tomoserve.service.core import Service
from tomoserve.service.errors import Conflict, NotFound
from tomoserve.spec.job import Job
from tomoserve.spec.reading import ReadSpec, choice_at_fault


def input_ids(job: Job) -> list[str]:
    """The datasets and jobs that must stay while `job` is unfinished."""
    references = (reference for listed in job.references().values() for reference in listed)
    return sorted({reference.partition("/")[0] for reference in references})


def input_name(service: Service, job: Job, owner: str) -> str:
    """The name of the job's main input; of a result, that of the job that made it."""
    given = job.references()
    for role in job.method.roles:
        for id, _, _ in (reference.partition("/") for reference in given.get(role, ())):
            with suppress(NotFound):
                catalogue = service.jobs if id.startswith("job_") else service.datasets
                return catalogue.get(id, owner).name
        if role in job.pull and (path := job.pull[role].path):
            return path.rpartition("/")[2]
    return ""


def locate(service: Service, reference: str, owner: str) -> Path:
    """The file or folder that `reference` stands for."""
    id, _, artefact = reference.partition("/")
    if id.startswith("job_"):
        return service.results.path(service.jobs.get(id, owner), artefact or None)
    return dataset_path(service, service.datasets.get(reference, owner))


def check_unchanged(service: Service, job: Job, owner: str) -> None:
    """Refuse a job whose input was read in a peer's folder, and has changed there meanwhile."""
    for id in input_ids(job):
        if id.startswith("ds_"):
            locate(service, id, owner)


def open_inputs(service: Service, job: Job, owner: str) -> Inputs:
    """Reads headers only."""
    return Inputs(
        {
            role: [_open(service, job, role, reference, owner) for reference in references]
            for role, references in job.references().items()
        }
    )


def _open(service: Service, job: Job, role: str, reference: str, owner: str) -> Data:
    kind = job.role(role).kind
    try:
        path = locate(service, reference, owner)
    except NotFound as error:
        raise InputError(
            f"{error} The input '{role}' takes the id of a dataset that you uploaded, or of a job "
            "of yours that succeeded.",
            f"inputs.{role}",
        ) from None
    except Conflict as error:
        raise InputError(
            f"{error} Only a succeeded job can be an input.", f"inputs.{role}"
        ) from None
    choices = job.read.get(role, ReadSpec()).model_dump()
    try:
        return io.read(path, kind, **choices, limits=service.settings.limits.read_limits())
    except InputError as error:
        error.field = choice_at_fault(error, role) or error.field or f"inputs.{role}"
        raise
