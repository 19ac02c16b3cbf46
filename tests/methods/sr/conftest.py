from dataclasses import dataclass, replace

import numpy as np
import pytest

import tomoserve
from tomoserve import ConeBeam, Grid, phantoms
from tomoserve.data import Scan
from tomoserve.methods.common import scans
from tomoserve.resolve import describe_geometry

WHOLE = ConeBeam(
    angles_deg=np.arange(72) * 5,
    rows=40,
    columns=40,
    pixel_mm=2,
    source_to_axis_mm=300,
    source_to_detector_mm=600,
)


@dataclass(frozen=True)
class Foam:
    """A ball within 40^3 voxels of 1 mm."""

    phantom: phantoms.Phantom
    density = 0.02
    whole = WHOLE
    zoomed = replace(WHOLE, source_to_axis_mm=150)

    def scan(self, beam, centre_mm=(0, 0, 0), oversample=1):
        values = self.phantom.shifted(np.negative(centre_mm)).project(beam, oversample)
        geometry = describe_geometry(beam).model_dump(exclude_none=True)
        return Scan(projections=values, geometry=geometry, signal="line_integrals")

    def volume(self, side, voxel_mm, centre_mm=(0, 0, 0), oversample=2):
        grid = Grid(shape=(side,) * 3, voxel_mm=voxel_mm, centre_mm=centre_mm)
        return scans.placed(self.phantom.sample(grid, oversample), grid, unit="1/mm")


@pytest.fixture(scope="session")
def foam():
    return Foam(phantoms.foam(18.5, 70, (2.0, 4.5), Foam.density))


@pytest.fixture(scope="session")
def scanned(foam):
    return {"scan": foam.scan(foam.whole, oversample=2), "zoom": foam.scan(foam.zoomed)}


@pytest.fixture(scope="session")
def pair(foam):
    return {"volume": foam.volume(20, 2.0, oversample=4), "region": foam.volume(24, 1.0)}


@pytest.fixture(scope="session")
def run():
    """Runs `sr` with a network so small, and for so few steps, that it takes no time."""

    def run(source, job=None, **method):
        small = {} if "model" in source else {"depth": 3, "slices": 3}
        brief = {"steps": 2} if "zoom" in source or "region" in source else {}
        method = {"name": "sr", **brief, **small, **method}
        return tomoserve.run(source, {"method": method, "device": "cpu", **(job or {})})

    return run


@pytest.fixture(scope="session")
def trained(run, pair):
    return run(pair, steps=64)
