"""`sr`: on-the-fly super-resolution (Hendriksen et al., 2019).

`prepare` reconstructs the whole and its regions, and trains a network on them. The parts apply it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from tomoserve import io
from tomoserve.data import Inputs, Model, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.methods.common import scans
from tomoserve.methods.sr.inputs import TrainingInputs, open_training_inputs
from tomoserve.methods.sr.network.apply import enhance, slice_halo
from tomoserve.methods.sr.network.card import Card, read_card, unusable
from tomoserve.methods.sr.network.device import torch_device
from tomoserve.methods.sr.network.model import Network, build_network, load_network, save_model
from tomoserve.methods.sr.network.pairs import CONTEXT, Pair, Validation
from tomoserve.methods.sr.network.training import Trainer
from tomoserve.methods.sr.parameters import Sr
from tomoserve.methods.sr.regions.alignment import Aligned, align
from tomoserve.methods.sr.resample import read_block
from tomoserve.methods.sr.volumes import Values, card_for, refined
from tomoserve.runtime.contract import Context, Outcome, PartResult, Plan
from tomoserve.runtime.slabs import cut
from tomoserve.spec.job import Job
from tomoserve.threads import thread_count

_MODEL, _WHOLE = "model.safetensors", "before"
# A smaller gain over cubic upsampling is within the chance of picking the best of many networks.
_BETTER = 0.98
# An untrained network is cubic upsampling, but for rounding and its first small steps.
_WORSE = 1.01
# A weight of the network on one voxel costs about this many voxel-view updates of a projector.
_UPDATES_A_WEIGHT = 0.25


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    method, folder = cast(Sr, job.method), context.folder
    sources = open_training_inputs(job, inputs, context)
    design, whole = method.design(inputs, sources.sites), Values(sources.whole, job)
    model = inputs.one("model", Model) if "model" in inputs else None
    network = load_network(model.path, design) if model else build_network(design, method.seed)
    card = card_for(whole, design, read_card(model) if model else None, context.monitor)
    weights = sum(parameter.numel() for parameter in network.parameters())
    method = method.stating(design).model_copy(update={"regions": sources.regions})
    findings: dict[str, Any] = {"factor": design.factor, "parameters": weights}
    artefacts = {}
    if sources.sites:
        pairs, registered, findings["regions"] = _pairs(sources, whole, card, method, context)
        findings["training"] = _train(network, card, pairs, registered, method, context)
        # The steps taken, without a clock, give the same network on any load.
        steps = findings["training"]["steps"]
        method = method.model_copy(update={"steps": steps, "max_seconds": None})
        artefacts = {"model": _MODEL} | {name: name for name in map(_region, range(len(pairs)))}
    save_model(network, card, folder / _MODEL)

    slices, height, width = (size * design.scale for size in whole.shape)
    voxels = design.scale * height * width
    parts = cut(
        whole.shape[0],
        replace(context, memory_bytes=context.memory_bytes // 2),  # the rest is for tiles
        bytes_each=4 * (voxels + 2 * math.prod(whole.shape[1:])),
        updates_each=voxels * weights * _UPDATES_A_WEIGHT,
    )
    parts = [(start * design.scale, stop * design.scale) for start, stop in parts]
    job = job.model_copy(update={"method": method})
    shared = {"card": card.model_dump(), "repaired": dict(sources.repaired)}
    fields: dict[str, Any] = {"findings": findings, "shared": shared, "artefacts": artefacts}
    if sources.examined is None:
        return Plan(job=job, shape=(slices, height, width), parts=parts, **fields)
    io.stored.save(sources.whole, folder / _WHOLE)
    artefacts[_WHOLE] = _WHOLE
    plan = sources.examined.plan(job, parts, **fields)
    return plan.model_copy(update={"shape": (slices, height, width)})


def _region(number: int) -> str:
    return f"region-{number}"


def _pairs(
    sources: TrainingInputs, whole: Values, card: Card, method: Sr, context: Context
) -> tuple[list[Pair], list[Pair], list[dict[str, Any]]]:
    """Align each region, and store it as a result of its own.

    Gives the pairs to train on, those in register where these are not, and the findings.
    """
    pairs, registered, findings, factor = [], [], [], card.design.factor

    def pair(region: Aligned) -> Pair:
        stop = region.start + np.array(region.fine.shape) // factor
        coarse = read_block(whole, region.start - CONTEXT, stop + CONTEXT)
        return Pair(card.normalise(coarse), card.normalise(region.fine))

    for site, render in zip(sources.sites, sources.renders, strict=True):
        region = align(
            whole, sources.frame, site, render, factor, method.registration, context.monitor
        )
        volume = refined(sources.whole, region.fine, factor, region.start)
        volume = replace(volume, unit=whole.unit, description=f"Zoomed region {site.number}")
        io.stored.save(volume, context.folder / _region(site.number))
        pairs.append(pair(region))
        if region.registered:
            registered.append(pair(region.registered))
        findings.append(region.findings)
    return pairs, registered, findings


def _train(
    network: Network,
    card: Card,
    pairs: Sequence[Pair],
    registered: Sequence[Pair],
    method: Sr,
    context: Context,
) -> dict[str, Any]:
    with torch_device(context) as device:
        trainer = Trainer(network, card, pairs, method, device, context.monitor)
        ending, progress = trainer.run(), trainer.progress
        error, cubic = progress.best_error, trainer.cubic_error
        if registered:
            # Against a misplaced region, a network that has learnt the misplacement scores well.
            held_out = Validation(registered, card.design)
            error, cubic = held_out.judge(network)[0], held_out.judge(None)[0]
    ratio = error / cubic if cubic else 1.0
    if ratio > _WORSE:
        raise _worse_than_cubic(ratio, misplaced=progress.best_error <= trainer.cubic_error)
    if ratio > _BETTER:
        context.monitor.warn(
            "The network is no better than cubic upsampling: on the held-out block its error is "
            f"{ratio:.2f} times as large. Train for longer, or check that each region is in its "
            "place and is sharper than the whole."
        )
    return {
        "steps": progress.step,
        "best_step": progress.best_step,
        "stopped_by": ending,
        "seconds": round(progress.seconds, 2),
        "validation_mse": error * card.half_range**2,
        "cubic_mse": cubic * card.half_range**2,
        "mse_ratio": ratio,
    }


def _worse_than_cubic(ratio: float, *, misplaced: bool) -> InputError:
    verdict = f"The network's error is {ratio:.2f} times that of cubic upsampling, since"
    if misplaced:
        return InputError(
            f"{verdict} it was trained on a region that is out of place, or has other grey levels "
            "than the whole. Set method.registration to true.",
            "method.registration",
        )
    return InputError(
        f"{verdict} the model that it started from does not suit this object. Train for longer, "
        "or without the model.",
        "inputs.model",
    )


def _whole(inputs: Inputs, context: Context) -> Volume:
    if "volume" in inputs:
        return inputs.one("volume", Volume)
    return cast(Volume, io.stored.load(context.folder / _WHOLE))


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    card, volume = Card.model_validate(plan.shared["card"]), _whole(inputs, context)
    design, scale, halo = card.design, card.design.scale, slice_halo(card.design)
    first, last = part[0] // scale, part[1] // scale
    context.monitor.progress("reading", 0, 1)
    corners = (first - halo, 0, 0), (last + halo, *volume.shape[1:])
    slab = card.normalise(read_block(Values(volume, plan.job), *corners))
    fitting = max(1, context.part_bytes // 2 // design.tile_bytes(*plan.shape[1:]))
    with torch_device(context) as device:
        result = enhance(
            load_network(context.folder / _MODEL, design).to(device),
            design,
            slab,
            halo * scale,
            (halo + last - first) * scale,
            at_once=min(thread_count(), fitting) if device == "cpu" else 1,
            progress=partial(context.monitor.progress, "applying"),
        )
    if not np.isfinite(card.restore(result).sum(dtype=np.float64)):
        raise unusable("on this volume it gives values that are not finite")
    if volume.padding is not None:
        for index, outside in enumerate(volume.voxels[first:last] == volume.padding):
            outside = outside.repeat(scale, 0).repeat(scale, 1)
            result[index * scale : (index + 1) * scale, outside] = volume.padding
    context.monitor.preview(lambda: result[len(result) // 2])
    return PartResult(result)


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    design, whole = Card.model_validate(plan.shared["card"]).design, _whole(inputs, context)
    volume = replace(
        refined(whole, result, design.scale),
        unit=Values(whole, plan.job).unit,
        description=f"Learned super-resolution, variant {design.variant}, factor {design.factor}",
    )
    if "volume" in inputs:
        return Outcome(volume)
    return replace(scans.finish_volume(plan, result, [plan.shared], context), data=volume)
