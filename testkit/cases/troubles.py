"""Clean and troubled scans run through `fbp` with its defaults, and judged against the truth."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

import tomoserve
from testkit.cases import geometry, signal
from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.geometry import Grid
from tomoserve.phantoms import Ellipsoid, Phantom
from tomoserve.resolve import describe_geometry

PATTERNS = geometry.WARNINGS | signal.WARNINGS
ONLY_WARNED = (*geometry.MISSTATED, "saturation")
"""These cannot be mended: a wrong value in the job is obeyed, and clipped counts are lost."""
_UNCORRECTED = {"rings": False, "zingers": False, "flux": False}


@dataclass(frozen=True)
class Outcome:
    """`error` is the result's over that of a clean, uncorrected scan with the true geometry."""

    seed: int
    kind: str
    troubles: tuple[str, ...]
    error: float
    wrong: tuple[str, ...]
    """The decisions that differ from the truth."""
    warnings: tuple[str, ...]

    def names(self, trouble: str) -> bool:
        """Whether a warning names this trouble. The one that lists every cause does not count."""
        said = " ".join(each for each in self.warnings if not each.startswith("No geometry"))
        return bool(re.search(PATTERNS.get(trouble, r"\bring|stripe|zinger"), said, re.IGNORECASE))

    @property
    def right(self) -> bool:
        """Within 1.25 times the clean error, or every trouble that cannot be mended is named."""
        unmendable = [name for name in self.troubles if name in ONLY_WARNED]
        enough = any if "refused" in self.wrong else all  # a refusal names only the first
        return self.error < 1.25 or (bool(unmendable) and enough(map(self.names, unmendable)))

    @property
    def explained(self) -> bool:
        """Right, or with a warning that names a true cause."""
        return self.right or any(map(self.names, self.troubles))


def clean(seed: int) -> Outcome:
    """The kinds of scan in turn; in every other round, the job leaves out what has a default."""
    rounds, kind = divmod(seed, len(geometry.KINDS))
    return attempt(seed, geometry.KINDS[kind], (), described=rounds % 2 == 0)


def troubled(seed: int) -> Outcome:
    """A scan of any kind, with one to three troubles. The kinds of stripe count as one."""
    random = np.random.default_rng([seed, 1])
    pool = [*geometry.CORRECTED, *geometry.MISSTATED, "stripes"]
    pool += [name for name in signal.TROUBLES if name not in signal.STRIPES]
    count = 1 + seed % 3
    while True:
        kind, drawn = random.choice(geometry.KINDS), random.choice(pool, count, replace=False)
        names = [random.choice(list(signal.STRIPES)) if n == "stripes" else n for n in drawn]
        if geometry.possible(kind, troubles := tuple(map(str, names))):
            return attempt(seed, str(kind), troubles, described=True)


def attempt(seed: int, kind: str, troubles: tuple[str, ...], *, described: bool) -> Outcome:
    """Reconstruct a scan and its clean twin."""
    case = geometry.draw(seed, kind, *troubles, described=described)

    def measure(integrals: np.ndarray, *names: str) -> Scan:
        random = np.random.default_rng([seed, 2])
        return signal.measure(integrals, random, *names, photons=case.photons)

    upright = replace(case, tilt_deg=0.0).integrals()
    true = describe_geometry(case.geometry).model_copy(update={"axis_tilt_deg": 0.0})
    least, _ = _run(case, measure(upright), geometry=true, preprocess=_UNCORRECTED)
    of_signal = [name for name in troubles if name in signal.TROUBLES]
    scan = case.stored(measure(case.integrals() if case.tilt_deg else upright, *of_signal))
    try:
        error, report = _run(case, scan, geometry=case.stated)
    except InputError as refusal:
        return Outcome(seed, kind, troubles, np.inf, ("refused",), (str(refusal),))
    wrong = _wrong(case, report["job"]["geometry"])
    return Outcome(seed, kind, troubles, error / least, wrong, tuple(report["warnings"]))


def _run(case: geometry.Case, scan: Scan, **job: Any) -> tuple[float, dict[str, Any]]:
    """The distance from the phantom within the field of view, and the report."""
    result = tomoserve.run(scan, {"method": {"name": "fbp"}, **job})
    grid = Grid(
        **{name: result.report["job"]["grid"][name] for name in vars(Grid(shape=(1, 1, 1)))}
    )
    truth, (_, y, x) = _truth(tuple(case.phantom.parts), grid), grid.coordinates_mm()
    inside = np.hypot(y[:, None], x) < np.abs(case.geometry.ray_offsets_mm()).max() * 0.9
    distance = np.linalg.norm((result.array - truth)[:, inside])
    return float(distance / max(np.linalg.norm(truth[:, inside]), 1e-30)), result.report


@lru_cache(maxsize=1)
def _truth(parts: tuple[Ellipsoid, ...], grid: Grid) -> np.ndarray:
    return Phantom(parts).sample(grid, 2)


def _wrong(case: geometry.Case, used: dict[str, Any]) -> tuple[str, ...]:
    true, angles = case.geometry, used["angles_deg"]
    if (used["views"], used["rows"], used["columns"]) != true.shape:
        return ("layout",)
    if isinstance(angles, dict):
        angles = angles["start"] + angles["step"] * np.arange(used["views"])
    faults = {
        "angles": not np.allclose(angles, true.angles_deg, atol=1e-3),
        "centre": abs(used["axis_column"] - true.axis_column) > 0.5,
        "tilt": abs(used["axis_tilt_deg"] - case.tilt_deg) > (0.3 if case.tilt_deg else 0),
    }
    return tuple(name for name, fault in faults.items() if fault)
