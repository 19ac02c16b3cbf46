"""Reading what a dataset holds, which its record keeps as `details`."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tomoserve import io
from tomoserve.data import Kind
from tomoserve.errors import InputError
from tomoserve.io.upload.files import natural_key
from tomoserve.service.core import Service
from tomoserve.service.jobs.catalogue import Draft
from tomoserve.service.storage.records import DatasetRecord
from tomoserve.spec.reading import ReadSpec

_OTHER_KIND: Mapping[str, Kind] = {"scan": "volume", "volume": "scan"}


def describe(service: Service, folder: Path, choices: Mapping[str, Any]) -> dict[str, Any]:
    """A dataset's `details`. What a choice under `read` can mend is no reason to refuse it."""
    limits = service.settings.limits.read_limits()
    try:
        content = io.describe(io.read(folder, **choices, limits=limits))
    except InputError as error:
        choosable = error.field in ReadSpec.model_fields
        if choices.get(error.field or "") is None and choosable:
            candidates = getattr(error, "candidates", [])
            return {"ambiguity": str(error), "choice": error.field, "candidates": candidates}
        error.field = error.field if choosable else "files"
        raise
    kinds = [content["kind"]]
    if not choices.get("kind") and content["format"] != "dicom" and kinds[0] in _OTHER_KIND:
        with suppress(InputError):  # A bare array can be either.
            other = _OTHER_KIND[kinds[0]]
            io.read(folder, **{**choices, "kind": other}, limits=limits)
            kinds.append(other)
    return {"content": content, "kinds": kinds}


def describe_or_explain(service: Service, path: Path) -> dict[str, Any]:
    """The `details` of a dataset that is kept even if it cannot be read."""
    try:
        return describe(service, path, {})
    except InputError as error:
        return {"ambiguity": str(error)}


def add_dataset(
    service: Service,
    draft: Draft,
    owner: str,
    choices: Mapping[str, Any] | None = None,
    job_id: str | None = None,
) -> DatasetRecord:
    """Read the draft's headers and publish it. `job_id` is the job that it was sent with."""
    details = describe(service, draft.folder, choices or {}) | {"sent_with": job_id}
    return service.datasets.commit(draft, owner, name=_name(draft.folder), details=details)


def _name(folder: Path) -> str:
    names = sorted((path.name for path in folder.iterdir()), key=natural_key)
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
