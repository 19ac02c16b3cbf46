"""Measures of image quality. Images are `[slice, y, x]` unless a function says otherwise."""

import math

import numpy as np

from tomoserve.arrays import Array, to_host

# An image equal to its reference scores this instead of infinity, which JSON cannot hold.
HIGHEST_PSNR_DB = 200.0
WINDOW = 7


def squared_error(image: Array, reference: Array) -> float:
    """Mean squared difference, of NumPy or CuPy arrays."""
    difference = image - reference
    return float(to_host((difference * difference).mean(dtype=np.float64)))


def decibels(mean_squared_error: float, peak: float) -> float:
    """The peak signal-to-noise ratio `10 log10(peak^2 / MSE)`."""
    return -10 * math.log10(max(mean_squared_error / peak**2, 10 ** (-HIGHEST_PSNR_DB / 10)))


def psnr(image: Array, reference: Array, peak: float | None = None) -> float:
    """Peak signal-to-noise ratio in dB. `peak` defaults to the range of the reference."""
    return decibels(squared_error(image, reference), peak or _range(reference))


def ssim(image: Array, reference: Array, peak: float | None = None) -> float:
    """Structural similarity (Wang et al., 2004), averaged over 7 x 7 windows within each slice."""
    peak = peak or _range(reference)
    scores = [_ssim(image[k] / peak, reference[k] / peak) for k in range(image.shape[0])]
    return sum(scores) / len(scores)


def _range(reference: Array) -> float:
    return float(to_host(reference.max() - reference.min())) or 1.0


def _ssim(a: Array, b: Array) -> float:
    size = min(WINDOW, *a.shape)
    # Variances are differences of squares, which float32 keeps only near zero.
    level = b.mean()
    a, b = a - level, b - level
    mean_a, mean_b = _window_means(a, size), _window_means(b, size)
    unbiased = size**2 / max(size**2 - 1, 1)
    variances = unbiased * (_window_means(a * a + b * b, size) - mean_a * mean_a - mean_b * mean_b)
    covariance = unbiased * (_window_means(a * b, size) - mean_a * mean_b)
    mean_a, mean_b = mean_a + level, mean_b + level
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a * mean_a + mean_b * mean_b + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return float(to_host((luminance * structure).mean(dtype=np.float64)))


def _window_means(image: Array, size: int) -> Array:
    for _ in range(2):
        length = image.shape[0] - size + 1
        image = sum((image[k : k + length] for k in range(1, size)), image[:length]).T
    return image / size**2


def snr(region: np.ndarray) -> float | None:
    """Mean over standard deviation of a region's values; None where they are all equal."""
    spread = float(region.std(dtype=np.float64))
    return float(region.mean(dtype=np.float64)) / spread if spread else None


def cnr(region: np.ndarray, background: np.ndarray) -> float | None:
    """`|mean - background mean| / sqrt(variance + background variance)`; None without noise."""
    spread = math.sqrt(region.var(dtype=np.float64) + background.var(dtype=np.float64))
    contrast = abs(float(region.mean(dtype=np.float64) - background.mean(dtype=np.float64)))
    return contrast / spread if spread else None


def edge_width(distances: np.ndarray, values: np.ndarray) -> float | None:
    """Distance between the 20% and 80% points of a sigmoid fitted to a profile across an edge.

    The samples may be in any order. None where they show no edge.
    """
    from scipy.optimize import least_squares
    from scipy.special import expit

    if len(values) < 8 or not np.ptp(values) or not np.ptp(distances):
        return None
    span = float(np.ptp(distances))
    where = (distances - distances.min()) / span
    level = (values.astype(np.float64) - values.mean()) / values.std(dtype=np.float64)

    def misfit(fit: np.ndarray) -> np.ndarray:
        inner, outer, middle, log_scale = fit
        return inner + (outer - inner) * expit((where - middle) / math.exp(log_scale)) - level

    first = (level[where < 0.5].mean(), level[where >= 0.5].mean(), 0.5, -3.0)
    fit = least_squares(misfit, first, bounds=((-np.inf, -np.inf, 0, -9), (np.inf, np.inf, 1, 0)))
    noise = math.sqrt(2 * fit.cost / len(level))
    if abs(fit.x[1] - fit.x[0]) < 10 * noise / math.sqrt(len(level)):
        return None
    return 2 * math.log(4) * math.exp(fit.x[3]) * span
