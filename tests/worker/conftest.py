import pytest

from tomoserve.geometry import ParallelBeam
from tomoserve.phantoms import shepp_logan


@pytest.fixture(scope="session")
def stack():
    """Line integrals `[view, row, column]` of 24 different slices."""
    geometry = ParallelBeam(angles_deg=range(0, 180, 3), rows=24, columns=64, pixel_mm=1.0)
    return shepp_logan(56, 0.02, solid=True).project(geometry)
