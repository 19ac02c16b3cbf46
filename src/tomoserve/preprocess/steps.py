"""Running preprocessing steps, each on whole projections or whole sinograms of line integrals.

A part of a job reads only some detector rows. That suits a step on sinograms, which therefore runs
as the rows are read. A step on projections needs every row, so `stage` runs it once, with all the
steps before it, and leaves the outcome in a file from which the parts read.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry import Geometry
from tomoserve.preprocess.correction import Corrected
from tomoserve.threads import map_threads

Read = Callable[[slice], Corrected]
"""Gives the line integrals of some detector rows."""
_BLOCK_BYTES = 64 << 20
_VALUES, _PHOTONS = "line-integrals.npy", "photons.npy"


@dataclass(frozen=True)
class BoundStep:
    """A step with its parameters filled in."""

    name: str
    needs: Literal["projections", "sinograms"]
    function: Callable[[np.ndarray, Geometry], np.ndarray]

    def apply(self, values: np.ndarray, geometry: Geometry) -> None:
        """Overwrite `values` `[view, row, column]`, whose geometry is given, image by image."""

        def one(index: int) -> None:
            if self.needs == "projections":
                image, seen = values[index], geometry.select_views(slice(index, index + 1))
            else:
                image, seen = values[:, index], geometry.select_rows(index, index + 1)
            given = self.function(np.array(image), seen)
            if np.shape(given) != image.shape or np.iscomplexobj(given):
                raise self._fault(f"must give a real array of the shape it takes, {image.shape}")
            with np.errstate(over="ignore"):
                image[...] = given
            if not np.isfinite(image).all():
                raise self._fault("gave values that are NaN or infinite. Check its parameters")

        map_threads(one, range(values.shape[self.needs == "sinograms"]))

    def _fault(self, what: str) -> InputError:
        return InputError(f"The step {self.name} {what}.", f"preprocess.{self.name}")


@dataclass(frozen=True)
class Steps:
    """A job's steps in their order, and the folder of the file that `stage` leaves."""

    steps: Sequence[BoundStep] = ()
    folder: Path = Path()

    @property
    def _staged(self) -> int:
        """How many of the steps are run by `stage`."""
        whole = [at for at, step in enumerate(self.steps, 1) if step.needs == "projections"]
        return max(whole, default=0)

    def stage(
        self, read: Read, geometry: Geometry, progress: Callable[[str, int, int], None]
    ) -> Counter[str]:
        """Run what cannot be run slab by slab. Gives the readings that were repaired meanwhile."""
        repaired: Counter[str] = Counter()
        if not self._staged:
            return repaired
        path, photons = self.folder / _VALUES, []
        # Written out, since a full disk under a sparse mapping kills the process.
        header = {"descr": "<f4", "fortran_order": False, "shape": geometry.shape}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(geometry.shape[0]):
                file.write(bytes(4 * geometry.rows * geometry.columns))
        for rows in _blocks(geometry, 1):
            progress("correcting", rows.start, geometry.rows)
            corrected = read(rows)
            np.load(path, "r+")[:, rows] = corrected.values
            repaired.update(corrected.repaired)
            if (beam := corrected.photons) is not None:
                shape = (beam.shape[0], rows.stop - rows.start, beam.shape[2])
                photons.append(np.broadcast_to(beam, shape))
        if photons:
            np.save(self.folder / _PHOTONS, np.concatenate(photons, axis=1))
        for step in self.steps[: self._staged]:
            axis = int(step.needs == "sinograms")
            for block in _blocks(geometry, axis):
                progress(f"preprocessing: {step.name}", block.start, geometry.shape[axis])
                # Mapped anew for each block, so that its pages do not count as ours for long.
                values = np.load(path, "r+")
                if axis:
                    step.apply(values[:, block], geometry.select_rows(block.start, block.stop))
                else:
                    step.apply(values[block], geometry.select_views(block))
        return repaired

    def read(self, read: Read, geometry: Geometry, rows: slice) -> Corrected:
        """Some rows of the scan whose geometry is given, after every step."""
        if self._staged:
            beam = self.folder / _PHOTONS
            photons = _rows_of(beam, rows) if beam.exists() else None
            corrected = Corrected(_rows_of(self.folder / _VALUES, rows), photons, {})
        else:
            corrected = read(rows)
        for step in self.steps[self._staged :]:
            step.apply(corrected.values, geometry.select_rows(rows.start, rows.stop))
        return corrected


def _rows_of(path: Path, rows: slice) -> np.ndarray:
    return np.array(np.load(path, "r")[:, rows])


def _blocks(geometry: Geometry, axis: int) -> list[slice]:
    length = geometry.shape[axis]
    size = max(1, _BLOCK_BYTES * length // (4 * math.prod(geometry.shape)))
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
