"""From detector readings to line integrals: flats, darks, repairs, rings, and the axis."""

from tomoserve.preprocess.alignment.axis import Axis, find_axis
from tomoserve.preprocess.calibration import Calibration, calibrate
from tomoserve.preprocess.correction import Corrected, line_integrals

__all__ = ["Axis", "Calibration", "Corrected", "calibrate", "find_axis", "line_integrals"]
