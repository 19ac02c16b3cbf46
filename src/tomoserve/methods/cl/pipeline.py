"""`cl`: least squares with the Chambolle-Lions energy."""

import math
from collections.abc import Iterator

from tomoserve.methods.cl.parameters import Cl
from tomoserve.methods.common.iterative.pipeline import Choices, IterativePipeline, Setting
from tomoserve.methods.common.iterative.priors import first_image
from tomoserve.methods.common.iterative.texture import choose_texture, cost_of, sparing_prior
from tomoserve.methods.common.scans import ExaminedScan
from tomoserve.solvers import estimates
from tomoserve.solvers.nonlinear_cg import nonlinear_cg
from tomoserve.solvers.primal_dual import primal_dual
from tomoserve.solvers.step import State, Step

# Both are from benchmarks/weights.py.
_THRESHOLD_SHARE = 0.01
_WEIGHT = 1.1
# From benchmarks/lesions.py, for textured objects.
_THRESHOLD_PER_NOISE = 0.25
_TEXTURED_GAIN = 2.1


def _choose(method: Cl, examined: ExaminedScan, seen: estimates.Profile) -> Choices:
    geometry, grid = examined.geometry, examined.grid
    noise, contrast = estimates.noise(seen), estimates.contrast_per_mm(seen, geometry)
    error = math.hypot(noise, estimates.grid_error(seen, geometry))
    weight = _WEIGHT * estimates.sparsity_gain(seen) * estimates.prior_weight(error, geometry, grid)
    pixels = grid.voxel_mm * geometry.magnification / geometry.pixel_mm
    published = method.solver == "conjugate-gradient"
    passes = min(60, max(20, 3000 // geometry.shape[0]))
    texture, spared = choose_texture(method.texture, examined, seen, published=published)
    threshold = _THRESHOLD_SHARE * pixels * (contrast or 1.0)
    if texture == "keep":
        weight *= _TEXTURED_GAIN * estimates.texture_gain(seen, geometry, grid)
        threshold = max(
            threshold, _THRESHOLD_PER_NOISE * estimates.noise_step(seen, geometry, grid)
        )
    threshold = method.threshold_per_mm or threshold
    fields = {
        "texture": texture,
        "weight": weight if method.weight is None else method.weight,
        "threshold_per_mm": threshold,
        "iterations": method.iterations or (100 if published else passes),
        "nonnegative": not published if method.nonnegative is None else method.nonnegative,
    }
    prior = sparing_prior(method.model_copy(update=fields), grid, threshold, spared)
    noises = estimates.ray_noise(seen, estimates.noise_growth(seen))
    cost = cost_of(prior, examined, seen, weights=1.0, noise=noises)
    found = {"noise": noise, "contrast_per_mm": contrast, "spared_mm": spared, "faint_disc": cost}
    return Choices(fields, found)


def _solve(at: Setting[Cl], resume: State | None) -> Iterator[Step]:
    method, projector, nonnegative = at.method, at.projector, bool(at.method.nonnegative)
    spared = at.findings.get("spared_mm", 0.0)
    prior = sparing_prior(method, projector.grid, method.threshold_per_mm, spared)
    if method.solver == "conjugate-gradient":
        return nonlinear_cg(projector, at.data, prior, resume=resume)
    return primal_dual(
        projector,
        at.data,
        prior,
        resume["image"] if resume else first_image(projector, at.data, nonnegative),
        contrast=at.findings["contrast_per_mm"] or 1.0,
        nonnegative=nonnegative,
        resume=resume,
    )


_pipeline = IterativePipeline(_solve, _choose)
prepare, compute, finish = _pipeline.prepare, _pipeline.compute, _pipeline.finish
