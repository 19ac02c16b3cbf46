"""From detector readings to line integrals: flats, darks, repairs, rings, and the axis."""

from tomoserve.preprocess.alignment.axis import Axis, find_axis
from tomoserve.preprocess.calibration import calibrate, decisions, findings, with_axis
from tomoserve.preprocess.correction import ROUTINE, Calibration, Corrected, line_integrals

__all__ = [
    "ROUTINE",
    "Axis",
    "Calibration",
    "Corrected",
    "calibrate",
    "decisions",
    "find_axis",
    "findings",
    "line_integrals",
    "with_axis",
]
