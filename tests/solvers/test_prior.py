from itertools import islice

import numpy as np
import pytest

from tomoserve.arrays import to_host
from tomoserve.projection.devices import backend_for
from tomoserve.solvers.denoise import denoise
from tomoserve.solvers.prior import Prior

PRIORS = [Prior(0.7), Prior(0.7, 0.8), Prior(0.3, 0.5, (0.6, 0.9, 1.0))]
SHAPES = [(3, 9, 21), (1, 1, 5), (2, 4, 1)]


def differences(prior, x):
    """D x, in the kernels' order of axes."""
    along = [
        scale * np.diff(x, axis=axis, append=x.take([-1], axis))
        for axis, scale in enumerate(prior.scales)
    ]
    return np.stack(along[::-1][: 2 + prior.couples_slices])


def transposed(prior, field):
    pairs = zip((2, 1, 0), field, strict=False)
    return -sum(prior.scales[axis] * np.diff(p, axis=axis, prepend=0) for axis, p in pairs)


def energy(prior, x):
    length = np.linalg.norm(differences(prior, x.astype(float)), axis=0)
    small = length**2 / (2 * prior.knee or 1)
    return prior.weight * np.where(length < prior.knee, small, length - prior.knee / 2).sum((1, 2))


def plain_step(prior, start, gradient, length, sweeps):
    length = np.broadcast_to(length, start.shape)
    axes = range(0 if prior.couples_slices else 1, 3)
    beside = [length.take(np.arange(1, length.shape[a] + 1), a, mode="clip") for a in axes]
    inertia = 4 * np.sum(np.square(prior.scales)) * np.max([length, *beside], axis=0)
    dual = 0 * differences(prior, start)
    for _ in range(sweeps):
        x = np.maximum(start - length * (gradient + transposed(prior, dual)), 0)
        dual = (dual + differences(prior, x) / inertia) / (1 + prior.knee / prior.weight / inertia)
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0) / prior.weight)
    return np.maximum(start - length * (gradient + transposed(prior, dual)), 0), dual


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("shared", [True, False])
def test_each_twin_follows_the_array_formula(prior, shared, device, monkeypatch):
    backend, random = backend_for(device), np.random.default_rng(0)
    shared_by_threads = [((3, 128, 257), "2")] if device == "cpu" else []
    for shape, threads in [*zip(SHAPES * 2, "111222", strict=True), *shared_by_threads]:
        monkeypatch.setenv("TOMOSERVE_THREADS", threads)
        start, gradient = random.standard_normal((2, *shape), np.float32)
        length = random.uniform(0.1, 1, (1 if shared else shape[0], *shape[1:])).astype(np.float32)
        arrays = [backend.asarray(array) for array in (start, gradient, length)]
        dual = prior.new_dual(arrays[0])
        image = prior.step(*arrays, dual, nonnegative=True, sweeps=3)
        expected, expected_dual = plain_step(prior, start, gradient, length, 3)
        np.testing.assert_allclose(to_host(image), expected, atol=1e-5)
        np.testing.assert_allclose(to_host(dual), expected_dual, atol=1e-5)
        np.testing.assert_allclose(to_host(prior.value(arrays[0])), energy(prior, start), rtol=1e-5)


@pytest.mark.parametrize("prior", PRIORS)
def test_gradient_matches_finite_differences(prior):
    x = np.random.default_rng(1).standard_normal((3, 5, 6), np.float32)
    nudges = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(energy(prior, x + d) - energy(prior, x - d)).sum() / 2e-5 for d in nudges]
    np.testing.assert_allclose(prior.gradient(x).ravel(), slopes, atol=1e-4)


def test_arrays_of_other_shapes_are_refused():
    image, prior = np.zeros((2, 4, 4), np.float32), Prior(1.0)
    with pytest.raises(ValueError, match="shape"):
        prior.step(image, image[:, :3], image, prior.new_dual(image))


def test_a_spared_band_keeps_a_discs_contrast_and_still_removes_noise():
    disc = np.hypot(*np.indices((48, 48)) - 24.0)[None] < 6
    noise = np.random.default_rng(0).standard_normal(disc.shape, np.float32)

    def cleaned(image, spared):
        return next(islice(denoise(image, Prior(1.5, 0.3, spared=spared)), 9, None)).image

    plain, sparing = ((cleaned(noise + disc, s) - cleaned(noise, s))[disc].mean() for s in (0, 2.5))
    assert plain < 0.75 < 0.8 < sparing < 1
    assert cleaned(noise, 2.5).std() < 0.25
