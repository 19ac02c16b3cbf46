"""Metal artefact reduction on a CT series."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tomoserve.data import Inputs, Stack, Volume
from tomoserve.pipelines.contract import Context, Outcome, Piece, Plan
from tomoserve.pipelines.mar import correction
from tomoserve.pipelines.mar.detection import load_masks, read_slice, scanned, survey
from tomoserve.pipelines.slabs import SLICE_GROUP
from tomoserve.spec.job import Job
from tomoserve.spec.methods.mar import Mar

_METAL = "mar-metal.npy"


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    method, volume = cast(Mar, job.method), inputs.one("volume", Volume)
    found = survey(
        volume, None if method.threshold_hu == "auto" else method.threshold_hu, context.monitor
    )
    found.save(context.folder / _METAL)
    metal = list(found.metal)
    groups = [metal[first : first + SLICE_GROUP] for first in range(0, len(metal), SLICE_GROUP)]
    cuts = [0, *(group[0] for group in groups[1:]), volume.shape[0]]
    return Plan(
        job=job,
        shape=volume.shape,
        parts=list(itertools.pairwise(cuts)),
        findings={"slices_changed": metal},
        shared={"groups": groups},
    )


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> Piece:
    volume = inputs.one("volume", Volume)
    result = np.array(volume.voxels[slice(*part)], dtype=np.float32)
    for group in plan.shared["groups"]:
        if part[0] <= group[0] < part[1]:
            metal = load_masks(context.folder / _METAL, group, volume.shape[1:])
            images = correction.interpolate(
                np.array([read_slice(volume, k) for k in group]), metal, context.device
            )
            for index, image, mask in zip(group, images, metal, strict=True):
                target = result[index - part[0]]
                np.copyto(
                    target, np.rint(image).clip(-1024, 3071), where=scanned(target, volume) & ~mask
                )
    return Piece(result)


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    return Outcome(
        replace(
            inputs.one("volume", Volume),
            voxels=result,
            unit="HU",
            description="Metal artefact reduction",
            notes=(),
        )
    )
