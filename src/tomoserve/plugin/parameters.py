"""The parameters from which those of a plugin's iterative method derive."""

from tomoserve.methods.common.iterative.parameters import Iterations, Reconstruction


class IterativeMethod(Reconstruction):
    """A reconstruction whose pipeline is made by `iterative`."""

    basic = ("iterations",)
    copies = (8, 8)

    iterations: Iterations = 20
    """Passes over all views."""
