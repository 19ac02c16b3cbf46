"""A CT for each phase of a moving mesh. One part is one phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from tomoserve.data import Inputs, Placement, Stack, Volume
from tomoserve.methods.common.slices import scanned
from tomoserve.methods.ct4d.blur import REACH_SIGMAS, blur
from tomoserve.methods.ct4d.density import exact_gain, incremental_gain
from tomoserve.methods.ct4d.layers import split
from tomoserve.methods.ct4d.motion.coordinates import frame_of
from tomoserve.methods.ct4d.motion.moving import Motion
from tomoserve.methods.ct4d.parameters import Ct4d
from tomoserve.methods.ct4d.voxels import integrate, voxel_at
from tomoserve.runtime.contract import Context, Outcome, PartResult, Plan
from tomoserve.spec.job import Job

_LAYERS = "ct4d-layers.npz"
# Voxels around the mesh from which the surroundings are continued inwards.
_MARGIN = 3
_NOTABLE_ERROR_PERCENT = 1.0


@dataclass(frozen=True)
class _Region:
    """The box of voxels that the mesh can change in any phase."""

    motion: Motion
    box: tuple[slice, ...]
    sigmas: np.ndarray
    """Blur along (z, y, x), in the frame's units."""

    @classmethod
    def around(cls, motion: Motion, method: Ct4d) -> "_Region":
        frame = motion.frame
        sigmas = np.asarray(method.sigma_mm) / np.linalg.norm(frame.steps_mm, axis=1)
        low = np.minimum(motion.rest.min(0), motion.phases.min((0, 1))) - REACH_SIGMAS * sigmas
        high = np.maximum(motion.rest.max(0), motion.phases.max((0, 1))) + REACH_SIGMAS * sigmas
        first, last = voxel_at(np.array([low, high]), frame.edges, frame.shape)
        starts = (first - _MARGIN).clip(min=0)
        stops = np.minimum(last + 1 + _MARGIN, frame.shape)
        return cls(motion, tuple(map(slice, starts.tolist(), stops.tolist())), sigmas)

    @property
    def edges(self) -> list[np.ndarray]:
        slices, *within = self.box
        across = [np.arange(span.stop - span.start + 1) - 0.5 for span in within]
        return [self.motion.frame.edges[slices.start : slices.stop + 1], *across]

    def local(self, nodes: np.ndarray) -> np.ndarray:
        return nodes - [0, self.box[1].start, self.box[2].start]

    def integrate(
        self, tissue: np.ndarray, nodes: np.ndarray, gain: np.ndarray, device: str
    ) -> tuple[np.ndarray, np.ndarray]:
        return integrate(
            tissue,
            self.edges[0],
            corners=self.motion.tetrahedra.corners,
            rest=self.local(self.motion.rest),
            nodes=self.local(nodes),
            gain=gain,
            device=device,
        )

    def mass_g(self, density: np.ndarray) -> float:
        voxel_cm3 = abs(np.linalg.det(self.motion.frame.steps_mm)) / 1000
        slices = density.sum(axis=(1, 2), dtype=np.float64)
        return float(slices @ np.diff(self.edges[0]) * voxel_cm3)

    def element_masses(self, tissue: np.ndarray) -> np.ndarray:
        """Mass of each element at rest, from the density at its centroid, in any one unit."""
        centroids = self.local(self.motion.rest)[self.motion.tetrahedra.corners].mean(axis=1)
        index = voxel_at(centroids, self.edges[0], tissue.shape).clip(0, np.array(tissue.shape) - 1)
        return tissue[tuple(index.T)].clip(min=1e-6) * np.abs(self.motion.volumes(self.motion.rest))


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    method, volume = cast(Ct4d, job.method), inputs.one("volume", Volume)
    motion = method.motion(inputs)
    motion.check_not_inverted()
    _warn_of_assumptions(volume, motion, context)

    context.monitor.progress("separating the organ", 0, 2)
    region = _Region.around(motion, method)
    hu = np.asarray(volume.voxels[region.box], dtype=np.float32)
    density = np.where(scanned(hu, volume), (hu - method.hu_intercept) / method.hu_slope, 0)
    unchanged = np.ones(len(motion.tetrahedra.corners))
    _, cover = region.integrate(density, motion.rest, unchanged, context.device)
    context.monitor.progress("separating the organ", 1, 2)
    tissue, surroundings = split(density, cover)
    np.savez(context.folder / _LAYERS, tissue=tissue, surroundings=surroundings, within=cover > 0)

    moves_mm = np.linalg.norm((motion.phases - motion.rest) @ motion.frame.steps_mm, axis=-1)
    filled = method.model_copy(update={"displacement": motion.field})
    return Plan(
        job=job.model_copy(update={"method": filled}),
        shape=(len(motion.phases), *volume.shape),
        parts=[(phase, phase + 1) for phase in range(len(motion.phases))],
        findings={
            "tetrahedra": len(unchanged),
            "mass_g": region.mass_g(tissue * cover),
            "largest_displacement_mm": float(moves_mm.max()),
        },
    )


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    method, volume = cast(Ct4d, plan.job.method), inputs.one("volume", Volume)
    motion = method.motion(inputs)
    region = _Region.around(motion, method)
    with np.load(context.folder / _LAYERS) as layers:
        tissue, surroundings, within = (layers[key] for key in ("tissue", "surroundings", "within"))
    masses, at_rest = region.element_masses(tissue), volume.array
    result = np.repeat(at_rest[None], part[1] - part[0], axis=0)
    phases = []
    for phase, image in enumerate(result, part[0]):
        context.monitor.progress("moving the tissue", phase - part[0], len(result))
        exact = exact_gain(motion, phase)
        gain = exact if method.density == "exact" else incremental_gain(motion, phase, method.steps)
        moved, cover = (
            blur(layer, region.edges, region.sigmas)
            for layer in region.integrate(tissue, motion.phases[phase], gain, context.device)
        )
        hu = (moved + (1 - cover) * surroundings) * method.hu_slope + method.hu_intercept
        changed = (within | (cover != 0)) & scanned(at_rest[region.box], volume)
        np.copyto(image[region.box], hu, where=changed)

        mass_g = plan.findings["mass_g"]
        errors = {
            "mass_error_percent": 100 * float(1 - masses @ (gain / exact) / masses.sum()),
            "voxel_mass_error_percent": 100 * (1 - region.mass_g(moved) / mass_g) if mass_g else 0,
        }
        phases.append({"phase": phase, **errors})
        context.monitor.metrics(phase, errors)
        context.monitor.preview(
            image[:, (region.box[1].start + region.box[1].stop) // 2][::-1].copy
        )
    return PartResult(result, {"phases": phases})


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    method, count = cast(Ct4d, plan.job.method), plan.shape[0]
    phases = [phase for part in findings for phase in part["phases"]]
    worst = max(phases, key=lambda phase: abs(phase["voxel_mass_error_percent"]))
    if abs(worst["voxel_mass_error_percent"]) > _NOTABLE_ERROR_PERCENT:
        context.monitor.warn(
            f"In phase {worst['phase']}, the organ's mass in the image is off by "
            f"{worst['voxel_mass_error_percent']:.1f}%. The mesh crosses the CT's border or "
            "overlaps itself, or the incremental density needs more steps."
        )
    volume = inputs.one("volume", Volume)
    if volume.placement is None:
        # A writer would centre the phases on the origin, away from the mesh.
        frame = frame_of(volume)
        place = Placement(positions_mm=np.outer(frame.levels, frame.steps_mm[0]))
        volume = replace(volume, placement=place, spacing_mm=volume.spacing_mm or (1.0, 1.0, 1.0))
    moving = replace(
        volume,
        voxels=result,
        unit="HU",
        description=f"4D CT simulated from a moving mesh ({method.density} density)",
        phases=tuple(f"{round(100 * phase / count, 1):g}%" for phase in range(count)),
        notes=(),
    )
    return Outcome(moving, {"phases": phases})


def _warn_of_assumptions(volume: Volume, motion: Motion, context: Context) -> None:
    if volume.placement is None:
        spacing = "" if volume.spacing_mm else " of 1 mm"
        context.monitor.warn(
            f"The CT states no position, so its voxels{spacing} start at the origin and run "
            "along the mesh's x, y and z in LPS."
        )
    low, high = motion.frame.bounds
    if (outside := ((motion.rest < low - 1) | (motion.rest > high + 1)).any(axis=1)).any():
        context.monitor.warn(
            f"{outside.mean():.1%} of the mesh's nodes lie outside the CT. Tissue there takes the "
            "value of the nearest voxel."
        )
