"""Where each slice of a derived series lies, and which source images it comes from."""

from collections.abc import Sequence

import numpy as np

from tomoserve.data import Placement, Volume
from tomoserve.io.dicom.headers import PLANE, Attributes
from tomoserve.io.dicom.values import decimals, numbers

SAME_PLACE_MM = 1e-3
_DESCRIBED = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")


class Planes:
    """The slices of `volume` beside the `records` of its source, which need not match them."""

    def __init__(self, volume: Volume, records: Sequence[Attributes]) -> None:
        self._records = [record for record in records if "SOPInstanceUID" in record]
        self._count, rows, columns = volume.shape[-3:]
        self._spacing = volume.spacing_mm or (1.0, 1.0, 1.0)
        self._placement = placement = volume.placement or centred(volume, self._spacing)
        self._x, self._y = _orthonormal(placement)
        self._normal = np.cross(self._x, self._y)
        stated = [numbers(record.get("ImagePositionPatient", "")) for record in self._records]
        placed = bool(stated) and all(len(position) == 3 for position in stated)
        self._heights = np.array(stated) @ self._normal if placed and volume.placement else None
        self.one_to_one = (
            len(self._records) == self._count
            and (self._records[0].get("Rows"), self._records[0].get("Columns"))
            == (str(rows), str(columns))
            and (
                self._heights is None
                or np.allclose(stated, placement.positions_mm, rtol=0, atol=SAME_PLACE_MM)
            )
        )
        """Whether each slice is on the very grid of the source image of the same index."""
        self._verbatim = self.one_to_one and all(
            all(keyword in record for keyword in _DESCRIBED) and self._agrees(volume, record)
            for record in self._records
        )
        self.in_source_frame = self._verbatim or self._heights is not None
        self.guessed_spacing = volume.spacing_mm is None and not self._verbatim

    def _agrees(self, volume: Volume, record: Attributes) -> bool:
        spacing = numbers(record["PixelSpacing"])
        x, y = np.reshape(numbers(record["ImageOrientationPatient"]), (2, 3))
        # Directions rounded to a few decimals are not valid as they stand.
        exact = max(abs(x @ x - 1), abs(y @ y - 1), abs(x @ y)) < 5e-5
        return (
            exact
            and min(spacing) > 0
            and (not volume.spacing_mm or np.allclose(spacing, self._spacing[1:], rtol=2e-3))
            and (not volume.placement or np.allclose([x, y], [self._x, self._y], atol=5e-3))
        )

    def attributes(self, index: int) -> dict[str, str]:
        """The Image Plane module of one slice."""
        if self._verbatim:
            record = self._records[index]
            kept = {keyword: record[keyword] for keyword in PLANE if keyword in record}
            return {"SliceThickness": "", **kept}
        position = self._placement.positions_mm[index]
        return {
            "ImagePositionPatient": decimals(*np.round(position, 9)),
            "ImageOrientationPatient": decimals(*np.round([*self._x, *self._y], 12)),
            "PixelSpacing": decimals(*self._spacing[1:]),
            "SliceThickness": decimals(self._spacing[0]),
            "SliceLocation": decimals(round(position @ self._normal, 9)),
        }

    def sources(self, index: int) -> list[Attributes]:
        """The source image at a slice's position, or the two around it, the nearer first."""
        if self.one_to_one:
            return [self._records[index]]
        if self._heights is None:
            return self._records[index * len(self._records) // self._count :][:1]
        offsets = self._heights - self._placement.positions_mm[index] @ self._normal
        nearest = int(np.abs(offsets).argmin())
        beyond = np.flatnonzero(offsets * offsets[nearest] < 0)
        if abs(offsets[nearest]) < SAME_PLACE_MM or not beyond.size:
            return [self._records[nearest]]
        return [self._records[nearest], self._records[beyond[np.abs(offsets[beyond]).argmin()]]]


def centred(volume: Volume, spacing: tuple[float, float, float]) -> Placement:
    """Axial slices about the origin, shown by a viewer as the array is."""
    count, rows, columns = volume.shape[-3:]
    positions = np.empty((count, 3))
    positions[:, 0] = -(columns - 1) / 2 * spacing[2]
    positions[:, 1] = -(rows - 1) / 2 * spacing[1]
    positions[:, 2] = (np.arange(count) - (count - 1) / 2) * spacing[0]
    return Placement(positions_mm=positions)


def _orthonormal(placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.array(placement.x_direction, float), np.array(placement.y_direction, float)
    x /= np.linalg.norm(x)
    y -= (x @ y) * x
    return x, y / np.linalg.norm(y)
