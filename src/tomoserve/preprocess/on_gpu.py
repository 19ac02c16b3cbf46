"""The corrections of `correction`, with the readings on the current GPU.

The GPU makes every pass over the readings. The host decides what to mend from summaries, and
repairs the rows that hold unusable readings.
"""

from collections import Counter

import numpy as np

from tomoserve import transfers
from tomoserve.arrays import Array, namespace, to_host
from tomoserve.data import Scan
from tomoserve.geometry import Geometry
from tomoserve.preprocess.correction import Calibration, Corrected, dips_for, photons_after
from tomoserve.preprocess.sampling import spread
from tomoserve.preprocess.signal import flat_field, gpu_kernels, repair, rings
from tomoserve.preprocess.signal.rings.stripes import Stripes, find_stripes
from tomoserve.threads import map_threads

COPIES = 2.5
"""How many sets of the rows' line integrals it holds at once."""


def line_integrals(
    scan: Scan, geometry: Geometry, calibration: Calibration, rows: slice
) -> Corrected:
    """As `correction.line_integrals`, for an upright axis. The values stay on the GPU."""
    dark, gain, photons = flat_field.reference(
        scan, calibration.signal, calibration.open_beam, rows, bool(calibration.zingers)
    )
    values, unusable = gpu_kernels.convert(scan.projections, rows, dark, gain)
    counted = photons if calibration.signal == "counts" else None
    turning = rings.turns_enough(geometry.angles_deg)
    repaired, dead = _repair(values, unusable, counted, turning=turning, logged=gain is not None)
    if calibration.levels:
        values -= namespace(values).asarray(np.array(calibration.levels, np.float32)[:, None, None])
        for row in dead:
            values[:, row] = 0
    if dips := dips_for(calibration, geometry.angles_deg, geometry.columns):
        values, repaired["zingers"] = gpu_kernels.without_zingers(values, dips)

    _, count, columns = values.shape
    sources = np.tile(np.arange(columns), (2, count, 1))
    shares, offsets = np.zeros((2, count, columns), np.float32)
    ringed = calibration.rings and rings.can_find_stripes(geometry.angles_deg, columns)
    alive = [row for row in range(count) if ringed and row not in dead]
    for row, stripes in zip(alive, _stripes(values, alive, geometry, calibration), strict=True):
        repaired.update({"stripes": stripes.count, "faulty columns": int(stripes.faulty.sum())})
        offsets[row] = stripes.offsets
        if stripes.faulty.any():
            faulty, left, right, share = repair.between(stripes.faulty)
            sources[:, row, faulty], shares[row, faulty] = (left, right), share
    if alive or calibration.beam_hardening:
        terms = calibration.beam_hardening or (1.0,)
        values = gpu_kernels.mended(values, sources, shares, offsets, terms)
    return Corrected(values, photons_after(calibration, photons), dict(+repaired))


def _repair(
    values: Array, unusable: np.ndarray, counted: np.ndarray | None, *, turning: bool, logged: bool
) -> tuple[Counter[str], list[int]]:
    """Mend the rows that need it. Gives what was replaced, and the rows that are dead."""
    xp, (views, _, columns) = namespace(values), values.shape
    if turning and logged:
        blank = repair.blank_views(to_host(values[:, :, spread(columns, repair.PROBED_COLUMNS)]))
        if blank.any():
            values[tuple(map(xp.asarray, np.nonzero(blank)))] = np.inf
            unusable = unusable | blank
    suspect = unusable.any(axis=0)
    if turning:
        suspect |= repair.rows_that_may_stick(to_host(values[spread(views, repair.PROBED_VIEWS)]))
    rows = np.flatnonzero(suspect)
    if not len(rows):
        return Counter(), []
    chosen = xp.asarray(rows)
    sinograms = to_host(values[:, chosen])

    def mend(number: int) -> Counter[str]:
        beam = None if counted is None else counted[0, rows[number] % counted.shape[1]]
        level = None if beam is None else float(np.median(beam))
        return repair.repair(sinograms[:, number], turning, level, logged=logged)

    counts = map_threads(mend, range(len(rows)))
    if any(counts):
        values[:, chosen] = transfers.upload(sinograms, np.float32)
    dead = [row for row, count in zip(rows.tolist(), counts, strict=True) if "dead rows" in count]
    return sum(counts, Counter[str]()), dead


def _stripes(
    values: Array, rows: list[int], geometry: Geometry, calibration: Calibration
) -> list[Stripes]:
    if not rows:
        return []
    symmetry, blocks = rings.Symmetry(geometry), gpu_kernels.summarise(values)
    views = symmetry.views_read()
    some = to_host(values[namespace(values).asarray(views)]) if len(views) else None

    def find(row: int) -> Stripes:
        # Its other views are never read, so their pages are never touched.
        sinogram = np.empty((len(values), geometry.columns), np.float32)
        if some is not None:
            sinogram[views] = some[:, row]
        strength = calibration.ring_strength
        return find_stripes(sinogram, blocks[row], geometry.axis_column, strength, symmetry)

    return map_threads(find, rows)
