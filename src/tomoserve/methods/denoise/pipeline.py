"""`denoise`: total variation or the Chambolle-Lions energy, on images."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tomoserve.data import Inputs, Stack, Volume
from tomoserve.errors import DeviceFull
from tomoserve.methods.common import scoring
from tomoserve.methods.common.iterative import halo
from tomoserve.methods.common.iterative.iterate import COMBINE, Task, convergence, iterate
from tomoserve.methods.common.iterative.priors import build_prior
from tomoserve.methods.common.slices import AIR_HU, read_slices, spread, with_air
from tomoserve.methods.denoise.parameters import COPIES, Denoise
from tomoserve.projection.devices import backend_for
from tomoserve.runtime.contract import Context, Outcome, PartResult, Plan
from tomoserve.runtime.slabs import cut
from tomoserve.solvers import faint_disc, texture
from tomoserve.solvers.denoise import denoise
from tomoserve.solvers.estimates import image_noise
from tomoserve.solvers.prior import Prior
from tomoserve.spec.job import Job

_SAMPLE_SLICES, _PROBE_ITERATIONS = 5, 50
# Both are from benchmarks/weights.py.
_WEIGHT_PER_NOISE = 0.9
_THRESHOLD_PER_NOISE = 0.125
# The same for textured objects, from benchmarks/lesions.py.
_TEXTURED_WEIGHT = 1.2
_TEXTURED_THRESHOLD = {"tv": 0.2, "cl": 0.4}
# An iteration on a voxel takes about as long as backprojecting it from so many views.
_VIEWS_PER_ITERATION = 200


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    volume, method = inputs.one("volume", Volume), cast(Denoise, job.method)
    slices, height, width = volume.shape
    sample = [read_slices(volume, k, k + 1) for k in spread(slices, _SAMPLE_SLICES)]
    air = _air(volume, sample)
    fields, noise, spared = _choose(method, np.concatenate(sample) - np.float32(air))
    if not noise and method.weight is None:
        context.monitor.warn("No noise was found, so nothing is changed. Set method.weight.")
    method = method.model_copy(update=fields)
    if method.couples_slices:
        parts = halo.fixed_parts(volume.shape)
    else:
        work = height * width * method.iterations * _VIEWS_PER_ITERATION
        host, gpu = (4 * copies * height * width for copies in (COPIES, method.gpu_copies))
        parts = cut(slices, context, bytes_each=host, gpu_bytes_each=gpu, updates_each=work)
    return Plan(
        job=job.model_copy(update={"method": method}),
        shape=volume.shape,
        parts=parts,
        findings={
            "noise": noise,
            "spared_voxels": spared,
            "faint_disc": _cost(method, volume, air, spared),
        },
        shared={"peak": scoring.reference_peak(inputs)},
        combine=COMBINE,
        any_cut=not method.couples_slices,
    )


def _air(volume: Volume, sample: list[np.ndarray]) -> float:
    """The value of air. Many files hold HU without saying so."""
    mostly_negative = min(float(np.quantile(each, 0.05)) for each in sample) < AIR_HU / 2
    return AIR_HU if volume.unit == "HU" or (volume.unit is None and mostly_negative) else 0.0


def _choose(method: Denoise, sample: np.ndarray) -> tuple[dict[str, Any], float, float]:
    """Values of the method's fields, the noise, and the width in voxels that the prior spares."""
    keep = method.texture == "keep" or (
        method.texture == "auto" and any(map(texture.image_is_textured, sample))
    )
    # Lesions lie in the tissue, which is noisier than the air and lungs around it.
    noise = image_noise(sample, texture.material_level(sample) / 2 if keep else None)
    weight = (_TEXTURED_WEIGHT if keep else _WEIGHT_PER_NOISE) * noise
    fields: dict[str, Any] = {
        "texture": "keep" if keep else "flatten",
        "weight": weight if method.weight is None else method.weight,
    }
    if keep or method.prior == "cl":
        share = _TEXTURED_THRESHOLD[method.prior] if keep else _THRESHOLD_PER_NOISE
        fields["threshold"] = method.threshold or share * (noise or 1.0)
    spared = texture.spared_width(max(map(texture.image_width, sample))) if keep else 0.0
    return fields, noise, spared


def _prior(method: Denoise, volume: Volume, spared: float) -> Prior:
    rounded = method.prior == "cl" or method.texture == "keep"
    knee = (method.threshold or 0.0) if rounded else 0.0
    return replace(build_prior(method, volume.spacing_mm or (1.0, 1.0, 1.0), knee), spared=spared)


def _cost(method: Denoise, volume: Volume, air: float, spared: float) -> dict[str, float] | None:
    """The report's `faint_disc`, from discs planted in the middle of the volume."""
    middle, reach = volume.shape[0] // 2, 2 * method.couples_slices
    images = read_slices(volume, max(0, middle - reach), middle + reach + 1) - np.float32(air)
    voxel_mm = min(volume.spacing_mm[1:]) if volume.spacing_mm else 1.0
    prior, iterations = _prior(method, volume, spared), min(method.iterations, _PROBE_ITERATIONS)
    planted = faint_disc.planted_in_image(images, prior, voxel_mm, iterations)
    return faint_disc.finding(*planted, voxel_mm) if planted else None


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    volume, method = inputs.one("volume", Volume), cast(Denoise, plan.job.method)
    first, last = halo.around(part, volume.shape[0]) if method.couples_slices else part
    backend = backend_for(context.device)
    if 4 * method.gpu_copies * (last - first) * math.prod(volume.shape[1:]) > context.device_bytes:
        raise DeviceFull("The GPU has too little free memory for this slab.")
    stored = np.asarray(volume.voxels[first:last])
    if not np.isfinite(stored).all():
        context.monitor.warn("Voxels that are not finite numbers were taken as air.")
    noisy = backend.asarray(with_air(stored, volume))
    prior = _prior(method, volume, plan.findings.get("spared_voxels", 0.0))
    own = slice(part[0] - first, part[1] - first)
    task = Task(
        solve=lambda resume: denoise(noisy, prior, resume=resume),
        xp=backend.xp,
        keep=(own, slice(None), slice(None)),
        present=lambda image: image,
        residuals=volume.shape[1] * volume.shape[2],
        separate=not method.couples_slices,
        reference=scoring.reference_slices(inputs, part),
        peak=plan.shared["peak"],
    )
    computed = iterate(task, method.iterations, method.tolerance, context.monitor)
    if volume.padding is not None:
        computed.array[stored[own] == volume.padding] = volume.padding
    return computed


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    method = cast(Denoise, plan.job.method)
    volume = replace(
        inputs.one("volume", Volume),
        voxels=result,
        description=f"Denoised by {method.prior}, strength {method.strength:g}",
        format="array",
        notes=(),
    )
    outcome = Outcome(volume, convergence(findings, method.tolerance, context.monitor))
    return scoring.scored(outcome, plan.job, inputs, context.monitor)
