"""The data check the geometry: what nobody states is decided, and what is stated is tested."""

from tomoserve.methods.common.geometry_check.check import Checked, check_geometry

__all__ = ["Checked", "check_geometry"]
