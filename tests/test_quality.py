import numpy as np
import pytest
from scipy.special import expit
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tomoserve import quality

RANDOM = np.random.default_rng(0)
REFERENCE = (1000 + 50 * RANDOM.random((2, 20, 31))).astype(np.float32)
IMAGE = REFERENCE + 5 * RANDOM.standard_normal(REFERENCE.shape, np.float32)


def test_psnr_and_ssim_agree_with_scikit_image():
    pair, peak = (REFERENCE.astype(float), IMAGE.astype(float)), float(np.ptp(REFERENCE))
    assert quality.psnr(IMAGE, REFERENCE) == pytest.approx(
        peak_signal_noise_ratio(*pair, data_range=peak), abs=1e-4
    )
    assert quality.ssim(IMAGE, REFERENCE) == pytest.approx(
        structural_similarity(*pair, data_range=peak, channel_axis=0), abs=1e-5
    )


def test_equal_flat_and_tiny_images_have_finite_scores():
    flat = np.zeros((1, 1, 3), np.float32)
    assert (quality.psnr(flat, flat), quality.ssim(flat, flat)) == (quality.HIGHEST_PSNR_DB, 1)
    assert quality.snr(flat) is quality.cnr(flat, flat) is None


def test_snr_and_cnr():
    region, background = np.array([7.0, 13.0]), np.array([16.0, 24.0])
    assert quality.snr(region) == pytest.approx(10 / 3)
    assert quality.cnr(region, background) == pytest.approx(2)


def test_edge_width_is_from_20_to_80_percent_and_absent_without_an_edge():
    random = np.random.default_rng(1)
    distances, noise = random.uniform(5, 15, 2000), 0.02 * random.standard_normal(2000)
    edge = 3 - expit((distances - 11) * 2 * np.log(4) / 1.5)
    assert quality.edge_width(distances, edge + noise) == pytest.approx(1.5, rel=0.02)
    assert quality.edge_width(distances, noise) is None
