"""What is measured after each iteration. From a GPU, all of it comes back in one copy."""

from collections.abc import Sequence

import numpy as np

from tomoserve import quality
from tomoserve.arrays import Array, namespace, on_host, to_host
from tomoserve.projection.cuda.strips import strip_sums
from tomoserve.solvers.step import Sums


def movement(image: Array, before: Array, sums: Sums) -> tuple[Array, Array]:
    """The squared norms of `image`, and of its difference from `before`."""
    if on_host(image):
        moved = image - before
        return sums.image(image, image), sums.image(moved, moved)
    arrays = map(namespace(image).ascontiguousarray, (image, before))
    both = strip_sums(
        "sums", "sum_changes", image.shape, *arrays, sets=2, joined=not sums.per_slice
    )
    return both[0], both[1]


def score_sums(image: Array, reference: Array, peak: float) -> Array:
    """Two numbers where the images are, from which `scores` makes the metrics."""
    side, windows = _windows(image.shape)
    if on_host(image):
        error = quality.squared_error(image, reference) / peak**2
        return np.array([error * image.size, quality.ssim(image, reference, peak) * windows])
    arrays = map(namespace(image).ascontiguousarray, (image, reference))
    scalars = np.int32(side), np.float32(1 / peak)
    return strip_sums("sums", "sum_scores", image.shape, *arrays, *scalars, sets=2, joined=True)


def scores(sums: np.ndarray, shape: tuple[int, ...]) -> dict[str, float]:
    """`psnr_db` and `ssim`, from the `score_sums` of images of `shape`."""
    error, similarity = (sums / (np.prod(shape), _windows(shape)[1])).tolist()
    return {"psnr_db": quality.decibels(error, 1.0), "ssim": similarity}


def fetch(vectors: Sequence[Array]) -> list[np.ndarray]:
    """The vectors on the host."""
    flat = [vector.reshape(-1) for vector in vectors]
    whole = to_host(namespace(flat[0]).concatenate(flat))
    return np.split(whole, np.cumsum([vector.size for vector in flat[:-1]]))


def _windows(shape: tuple[int, ...]) -> tuple[int, int]:
    """The side of SSIM's windows, and their number."""
    side = min(quality.WINDOW, *shape[1:])
    return side, shape[0] * (shape[1] - side + 1) * (shape[2] - side + 1)
