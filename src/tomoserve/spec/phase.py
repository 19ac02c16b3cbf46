"""`preprocess.phase`: the parameters of phase retrieval."""

from typing import Annotated

from pydantic import Field

from tomoserve.spec.base import PreprocessStep


class Phase(PreprocessStep):
    """Paganin's phase retrieval, for propagation-based phase contrast of one material. It removes
    the fringes at edges and much noise. The result is still attenuation, in 1/mm."""

    needs = "projections"
    function = "tomoserve.preprocess.signal.phase:paganin"

    delta_beta: Annotated[float, Field(gt=0, le=1e6)]
    """The material's ratio δ/β, of the refractive index 1 - δ + iβ. More gives a smoother image."""
    energy_kev: Annotated[float, Field(ge=0.1, le=2000)]
    """Photon energy; for a polychromatic beam, the mean."""
    distance_mm: Annotated[float, Field(gt=0, le=1e6)]
    """From the object to the detector. The magnification comes from the geometry."""
