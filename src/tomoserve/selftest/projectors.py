"""A small scan for each kernel of the projector pairs and of FBP."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomoserve.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, VectorBeam
from tomoserve.phantoms import Ellipsoid, Phantom
from tomoserve.projection.devices import backend_for
from tomoserve.projection.fbp import fbp
from tomoserve.projection.gridding.fbp import gridded_fbp
from tomoserve.projection.projector import Projector

BESIDE_TRUTH = 0.25
"""How far results on so coarse a grid may be from the exact ones."""
_PHANTOM = Phantom([Ellipsoid(1.0, (4.0, 9.0, 12.0), (0.0, 1.0, -1.0), 20.0)])


@dataclass(frozen=True)
class Case:
    geometry: Geometry
    grid: Grid

    @cached_property
    def _volume(self) -> np.ndarray:
        return _PHANTOM.sample(self.grid, oversample=2)

    @cached_property
    def _exact(self) -> np.ndarray:
        return _PHANTOM.project(self.geometry)

    def outputs(self, device: str) -> dict[str, np.ndarray]:
        """What the device makes of the phantom, and of its exact projections."""
        projector, scan = Projector(self.geometry, self.grid, device), (self.geometry, self.grid)
        made = {
            "forward": projector.forward(self._volume),
            "adjoint": projector.adjoint(self._exact),
            "fbp": fbp(self._exact, *scan, device=device),
        }
        if not self.geometry.divergent:
            made["gridding"] = gridded_fbp(backend_for(device), self._exact, *scan)
        return made

    def truth(self, output: str) -> np.ndarray | None:
        """The exact value of one of the `outputs`, where it has one."""
        return {"forward": self._exact, "adjoint": None}.get(output, self._volume)

    def both_ways(self, outputs: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Two sums that are equal if `adjoint` is the transpose of `forward`."""
        return (outputs["adjoint"] * self._volume).sum(), (outputs["forward"] * self._exact).sum()


def cases() -> list[Case]:
    """Stacks, a single slice, a cone, a helix, and a cone whose detector shakes."""
    turn: dict[str, Any] = {"angles_deg": np.arange(0, 360, 10), "columns": 40}
    point: dict[str, Any] = turn | {"source_to_axis_mm": 90, "source_to_detector_mm": 90}
    helix: dict[str, Any] = point | {"angles_deg": np.arange(0, 720, 10), "feed_mm": 6}
    cone = ConeBeam(rows=12, detector="flat", **point)
    vectors = cone.to_vectors()
    vectors[:, 3:6] += np.random.default_rng(0).uniform(-0.5, 0.5, (len(vectors), 3))
    geometries = (
        ParallelBeam(rows=9, **turn),
        FanBeam(rows=1, detector="flat", **point),
        FanBeam(rows=9, detector="curved", **point),
        cone,
        ConeBeam(rows=8, detector="curved", **helix),
        VectorBeam(vectors=vectors, rows=cone.rows, columns=cone.columns),
    )
    return [Case(each, Grid(shape=(1 if each.rows == 1 else 9, 26, 30))) for each in geometries]
