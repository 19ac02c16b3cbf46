"""Generated objects, for samples, tests and benchmarks."""

from tomoserve.phantoms.ellipsoids import Ellipsoid, Phantom, ellipse, foam, shepp_logan

__all__ = ["Ellipsoid", "Phantom", "ellipse", "foam", "shepp_logan"]
