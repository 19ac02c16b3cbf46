"""From the scanner's axes to the patient's, which DICOM and NIfTI hold."""

from dataclasses import replace

import numpy as np

from tomoserve.data import Inputs, Placement, Volume
from tomoserve.runtime.contract import Monitor
from tomoserve.spec.job import Job

# The patient's directions (left, posterior, head) to the right of a slice and down it, as seen from
# the foot of the table. Slices rise into the gantry.
_RIGHT_AND_DOWN = {
    "HFS": ((1, 0, 0), (0, 1, 0)),
    "HFP": ((-1, 0, 0), (0, -1, 0)),
    "HFDR": ((0, 1, 0), (-1, 0, 0)),
    "HFDL": ((0, -1, 0), (1, 0, 0)),
    "FFS": ((-1, 0, 0), (0, 1, 0)),
    "FFP": ((1, 0, 0), (0, -1, 0)),
    "FFDR": ((0, -1, 0), (-1, 0, 0)),
    "FFDL": ((0, 1, 0), (1, 0, 0)),
}


def in_patient_axes(volume: Volume, job: Job, inputs: Inputs, monitor: Monitor) -> Volume:
    """`volume` placed as the job's `patient_position` implies. No voxel moves."""
    position = job.output.patient_position
    if position in (None, "HFS"):
        return volume
    from tomoserve.io.dicom.planes import centred

    source = volume.headers[0] if len(volume.headers) else {}
    if "SOPInstanceUID" in source or "PatientPosition" in source:
        return volume
    if volume.placement and not job.method.fills_grid(inputs):
        monitor.warn(
            f"The input has an orientation of its own, which is kept: {position} is only noted. If "
            "the input is a reconstruction, state the position in its job, or its sides are wrong."
        )
        return volume
    place = volume.placement or centred(volume, volume.spacing_mm or (1.0, 1.0, 1.0))
    right, down = _RIGHT_AND_DOWN[str(position)]
    turn = np.array([right, down, np.cross(right, down)], float)
    x, y = (tuple((np.array(d) @ turn).tolist()) for d in (place.x_direction, place.y_direction))
    turned = Placement(positions_mm=place.positions_mm @ turn, x_direction=x, y_direction=y)
    return replace(volume, placement=turned)
