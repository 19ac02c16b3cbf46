"""The arrays of the Zarr folders in an upload, with what OME-Zarr says about them."""

import json
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import outside, reading
from tomoserve.io.formats.zarr.chunks import Chunked, layout_of
from tomoserve.io.metadata import labels
from tomoserve.io.metadata.placement import pixel_sizes
from tomoserve.io.metadata.units import millimetres
from tomoserve.io.stacks import Arranged
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import ZARR_METADATA, File, Upload, leaves_upload

LABELS = "tomoserve"
_METADATA = {"zarr.json", *ZARR_METADATA}


def _is_metadata(file: File) -> bool:
    return posixpath.basename(file.name) in _METADATA


def _folders(name: str) -> Iterator[str]:
    """The folders that hold a file, from the nearest to the upload's own."""
    while name:
        yield (name := posixpath.dirname(name))


def claims(files: Sequence[File]) -> list[File]:
    """The metadata and the chunks, which have no mark of their own and are known by their names."""
    nodes = {posixpath.dirname(file.name) for file in files if _is_metadata(file)}

    def is_chunk(name: str) -> bool:
        node = next((folder for folder in _folders(name) if folder in nodes), None)
        return node is not None and not name[len(node) :].strip("c0123456789./")

    return [file for file in files if nodes and (_is_metadata(file) or is_chunk(file.name))]


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    nodes = _nodes(files, upload)
    chunks: dict[str, dict[str, File]] = {node: {} for node in nodes}
    for file in files:
        if not _is_metadata(file):
            node = next(folder for folder in _folders(file.name) if folder in nodes)
            chunks[node][file.name[len(node) :].lstrip("/")] = file
    arrays: dict[str, Candidate] = {}
    for node, meta in nodes.items():
        store = [node, *(folder for folder in _folders(node) if folder in nodes)][-1]
        with reading(node or "The Zarr array"):
            if "shape" in meta and (found := _array(store, node, meta, chunks[node], upload)):
                arrays[node] = found
    channels: list[Candidate] = []
    for node, meta in nodes.items():
        with reading(node or "The Zarr group"):
            channels += _describe_pyramid(node, meta["attributes"], arrays)
    return [*arrays.values(), *channels]


def _nodes(files: Sequence[File], upload: Upload) -> dict[str, dict[str, Any]]:
    """The metadata of each array and group by its folder, with version 2's attributes put in."""
    nodes: dict[str, dict[str, Any]] = {}
    size = 0
    for file in filter(_is_metadata, files):
        upload.limits.check_text("The Zarr metadata", size := size + file.size)
        node, name = posixpath.split(file.name)
        with reading(file.name):
            held = dict(json.loads(read_bytes(file.source(), 0, file.size)))
        meta = nodes.setdefault(node, {"attributes": {}})
        meta.update({"attributes": held} if name == ".zattrs" else held)
    return nodes


def _array(
    store: str, node: str, meta: Mapping[str, Any], chunks: dict[str, File], upload: Upload
) -> Candidate | None:
    file, key = store or "Zarr", node[len(store) :].lstrip("/")
    name = posixpath.join(file, key).rstrip("/")
    if not (layout := layout_of(name, meta, upload.limits)):
        return None
    notes = []
    # Writers leave out the chunks that hold only the fill value, and so does a broken copy.
    if len(chunks) < layout.files:
        notes.append(
            f"{name} has {len(chunks)} of its {layout.files} chunk files, and the others are read "
            f"as {layout.fill:g}. If those parts were not empty, copy it again."
        )
    return Candidate(
        file=file,
        key=key,
        stack=Chunked(name, layout, chunks.get),
        format="zarr",
        units=str(meta["attributes"].get("units", "")),
        notes=tuple(notes),
    )


def _describe_pyramid(
    node: str, attributes: Mapping[str, Any], arrays: dict[str, Candidate]
) -> list[Candidate]:
    """Label the levels of an OME-Zarr image in `arrays`, and give its further channels."""
    further: list[Candidate] = []
    for pyramid in attributes.get("ome", attributes).get("multiscales", ())[:1]:
        for number, level in enumerate(pyramid["datasets"]):
            path = posixpath.normpath(posixpath.join(node, level["path"]))
            if leaves_upload(path):
                raise outside(node or "The Zarr group", "a level of an OME-Zarr pyramid")
            if not (found := arrays.pop(path, None)):
                if number:
                    continue
                raise InputError(
                    f"The finest level of {node or 'the Zarr group'} is absent. Send the whole "
                    "folder, with its hidden files."
                )
            aside = number > 0 or "labels" in found.key.split("/")
            first, *others = _channels(replace(found, aside=aside), pyramid, level)
            if LABELS in attributes and not number:
                first = _labelled(found, attributes[LABELS])
            further += [first, *others]
    return further


def _labelled(found: Candidate, own: Mapping[str, Any]) -> Candidate:
    """Our own files have every chunk."""
    if found.notes:
        raise InputError(f"{found.name} is truncated: some chunks are absent. Copy it again.")
    return labels.unless_bare(labels.label(own, found.file, found.stack, "zarr", found.key))


def _channels(found: Candidate, pyramid: Any, level: Any) -> list[Candidate]:
    """One image a channel, as `[phase, slice, y, x]` without the axes that it does not need."""
    shape = found.stack.shape
    # Before version 0.4 axes had only names, and before 0.3 they were always these five.
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    if len(axes) != len(shape):
        raise ValueError("the axes do not fit the array")
    names = [str(axis["name"]).lower() for axis in axes]
    kinds = [
        a.get("type") or {"t": "time", "c": "channel"}.get(n)
        for a, n in zip(axes, names, strict=True)
    ]
    space = [at for at, kind in enumerate(kinds) if kind not in ("time", "channel")]
    if {names[at] for at in space} <= set("zyx"):
        space.sort(key=names.__getitem__, reverse=True)
    time = [at for at, kind in enumerate(kinds) if kind == "time" and shape[at] > 1]
    scale = [1.0] * len(shape)
    for owner in (level, pyramid):
        for step in owner.get("coordinateTransformations") or ():
            if step["type"] == "scale":
                scale = [a * b for a, b in zip(scale, step["scale"], strict=True)]
    sizes = [millimetres(scale[at], str(axes[at].get("unit"))) for at in space]
    fields = {"spacing_mm": (sizes[-1], *sizes)[-3:]} if len(sizes) > 1 and all(sizes) else {}
    found = replace(
        found, likely="volume", as_volume=fields, as_scan=pixel_sizes(fields, len(time + space))
    )
    channel = kinds.index("channel") if "channel" in kinds else None
    if channel is None or shape[channel] == 1:
        return [replace(found, stack=Arranged(found.stack, time + space))]
    return [
        replace(
            found,
            key=f"{found.key}/channel{number}",
            stack=Arranged(found.stack, time + space, {channel: number}),
        )
        for number in range(min(shape[channel], 100))
    ]
