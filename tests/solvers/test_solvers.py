"""Each solver against its equation on a dense matrix, or against a general optimiser."""

from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import lsqr
from scipy.special import kl_div
from scipy.stats import poisson as counting
from skimage.restoration import denoise_tv_chambolle

from testkit.iterative import BODY, relative, setting
from tomoserve import Grid, ParallelBeam, Projector
from tomoserve.arrays import to_host
from tomoserve.solvers.adaptive_gradient import adaptive_gradient
from tomoserve.solvers.cgls import cgls
from tomoserve.solvers.denoise import denoise
from tomoserve.solvers.fidelity import DataTerm
from tomoserve.solvers.momentum import momentum
from tomoserve.solvers.nonlinear_cg import nonlinear_cg
from tomoserve.solvers.osem import osem
from tomoserve.solvers.primal_dual import primal_dual
from tomoserve.solvers.prior import Prior
from tomoserve.solvers.sirt import sirt
from tomoserve.solvers.step import Sums

PROJECTOR = Projector(*setting("fan", slices=1, views=12, side=16), device="cpu")
SHAPE = PROJECTOR.grid.shape
DATA = BODY.project(PROJECTOR.geometry, 2)
ZEROS = np.zeros(SHAPE, np.float32)


@pytest.fixture(scope="module")
def matrix():
    units = np.eye(256, dtype=np.float32).reshape(-1, *SHAPE)
    return np.stack([PROJECTOR.forward(unit).ravel() for unit in units], axis=1).astype(float)


def after(steps, count):
    return next(islice(steps, count - 1, None))


def over(top, bottom):
    return top / np.where(bottom > 0, bottom, np.inf)


def test_osem_multiplies_by_each_subsets_ratio(matrix):
    rays, x = matrix.reshape(12, -1, 256), np.full(256, 0.01)
    for first in (0, 2, 1) * 2:
        a, b = rays[first::3].reshape(-1, 256), DATA[first::3].ravel()
        x = x * over(a.T @ over(b, a @ x), a.sum(axis=0))
    step = after(osem(PROJECTOR, DATA, subsets=3, start=ZEROS + 0.01), 2)
    assert relative(step.image.ravel(), x) < 1e-5


def test_ml_em_reports_the_divergence_and_keeps_what_no_ray_meets(device):
    geometry = ParallelBeam(angles_deg=[0, 90], rows=3, columns=21)
    projector = Projector(geometry, Grid(shape=(3, 30, 30)), device)
    random = np.random.default_rng(0)
    b = (
        10 ** random.uniform(-4, 3, geometry.shape) * (random.random(geometry.shape) > 0.2)
    ).astype("f4")
    start = np.full(projector.grid.shape, 0.5, np.float32)
    step = next(osem(projector, projector.asarray(b), subsets=1, start=projector.asarray(start)))
    expected = projector.forward(start).astype(float)
    assert to_host(step.objective) == pytest.approx(kl_div(b, expected).sum((0, 2)), rel=1e-6)
    assert to_host(step.misfit) == pytest.approx(((b - expected) ** 2).sum((0, 2)), rel=1e-6)
    assert (to_host(step.image)[:, :4, :4] == 0.5).all()


def test_ml_em_lowers_its_divergence_and_lifts_a_start_of_zero():
    steps = list(islice(osem(PROJECTOR, DATA, subsets=1, start=ZEROS), 15))
    assert all(b.objective < a.objective for a, b in pairwise(steps))
    assert relative(PROJECTOR.forward(steps[-1].image), DATA) < 0.05


def test_sirt_follows_its_equation(matrix):
    x, b = np.zeros(256), DATA.ravel()
    for _ in range(5):
        x = x + over(matrix.T @ over(b - matrix @ x, matrix.sum(axis=1)), matrix.sum(axis=0))
    step = after(sirt(PROJECTOR, DATA), 5)
    assert relative(step.image.ravel(), x) < 1e-5
    assert step.misfit[0] == pytest.approx(np.sum((b - matrix @ x) ** 2), rel=1e-4)


def test_cgls_takes_the_steps_of_lsqr(matrix):
    x = lsqr(matrix, DATA.ravel().astype(float), iter_lim=4, atol=0, btol=0)[0]
    assert relative(after(cgls(PROJECTOR, DATA), 4).image.ravel(), x) < 1e-3


def value_and_gradient(term, prior, x):
    x = x.astype(np.float32).reshape(SHAPE)
    fit = term.fit(PROJECTOR.forward(x), slice(None), Sums(True))
    gradient = PROJECTOR.adjoint(fit.slope) + prior.gradient(x)
    return (fit.value + prior.value(x))[0], gradient.ravel().astype(float)


@pytest.mark.parametrize("poisson", [True, False])
def test_the_objectives_gradient_matches_finite_differences(poisson):
    term, prior = DataTerm(DATA, np.exp(-DATA), poisson), Prior(0.5, 0.01)
    random = np.random.default_rng(0)
    x = random.uniform(0, 0.02, 256)
    for nudge in 2e-5 * random.uniform(-0.5, 1, (4, 256)):
        above, below = (value_and_gradient(term, prior, x + s * nudge)[0] for s in (1, -1))
        slope = value_and_gradient(term, prior, x)[1] @ nudge
        assert (above - below) / 2 == pytest.approx(slope, rel=0.01)


def test_the_poisson_term_is_the_likelihood_of_the_counts():
    counts = np.rint(1000 * np.exp(-DATA))
    term = DataTerm(-np.log(counts / 1000), counts, poisson=True)
    fit = term.fit(1.1 * DATA, slice(None), Sums(True))
    lost = counting.logpmf(counts, counts * 1.0) - counting.logpmf(
        counts, 1000 * np.exp(-1.1 * DATA)
    )
    assert fit.value[0] == pytest.approx(lost.sum(), rel=1e-3)


PRIOR = Prior(0.3, 0.002)
PLAIN, COUNTED = DataTerm(DATA, np.ones_like(DATA)), DataTerm(DATA, np.exp(-DATA), poisson=True)


@pytest.mark.parametrize(
    ("term", "lowest", "passes", "solve"),
    [
        (COUNTED, 0, 100, lambda: momentum(PROJECTOR, COUNTED, PRIOR, ZEROS, subsets=3)),
        (COUNTED, 0, 250, lambda: adaptive_gradient(PROJECTOR, COUNTED, PRIOR, subsets=2)),
        (PLAIN, 0, 60, lambda: primal_dual(PROJECTOR, DATA, PRIOR, ZEROS, contrast=0.02)),
        (PLAIN, None, 200, lambda: nonlinear_cg(PROJECTOR, DATA, PRIOR)),
    ],
    ids=["momentum", "adaptive-gradient", "primal-dual", "conjugate-gradient"],
)
def test_regularised_solvers_reach_the_minimum(term, lowest, passes, solve):
    best = minimize(
        lambda x: value_and_gradient(term, PRIOR, x),
        np.zeros(256),
        jac=True,
        method="L-BFGS-B",
        bounds=[(lowest, None)] * 256,
    )
    reached = value_and_gradient(term, PRIOR, after(solve(), passes).image)[0]
    assert reached == pytest.approx(best.fun, rel=0.03)


def test_conjugate_gradients_follow_the_published_algorithm(matrix):
    x, direction, step = np.zeros(256), np.zeros(256), 1 / np.linalg.norm(matrix, 2) ** 2
    for _ in range(5):
        gradient = value_and_gradient(PLAIN, PRIOR, x)[1]
        conjugacy = over(np.linalg.norm(gradient), np.linalg.norm(direction))
        direction = conjugacy * direction - gradient
        trials = step * 2.0 ** np.arange(-4, 5)
        energies = [value_and_gradient(PLAIN, PRIOR, x + t * direction)[0] for t in trials]
        step = trials[np.argmin(energies)]
        x = x + step * direction
    assert relative(after(nonlinear_cg(PROJECTOR, DATA, PRIOR), 5).image.ravel(), x) < 5e-3


def test_denoising_agrees_with_scikit_image():
    image = BODY.sample(setting(slices=1)[1]) / 0.02
    image += 0.2 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    peer = denoise_tv_chambolle(image[0].astype(float), 0.2, eps=1e-9, max_num_iter=2000)
    assert relative(after(denoise(image, Prior(0.2)), 20).image[0], peer) < 2e-3
