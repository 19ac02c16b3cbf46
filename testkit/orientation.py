"""A check that a volume is neither flipped nor turned, which an error's norm easily misses."""

import itertools

import numpy as np


def assert_oriented(image, truth):
    """`image` `[slice, y, x]` is nearer to `truth` than to any flipped or transposed copy of it.

    Only what tells the two apart counts, so noise and blur hardly matter. A `truth` that is its own
    mirror image is refused, since no test could then fail.
    """
    image, truth = np.asarray(image, float), np.asarray(truth, float)
    assert image.shape == truth.shape
    axes = [axis for axis, size in enumerate(truth.shape) if size > 1]
    flips = [each for n in range(len(axes) + 1) for each in itertools.combinations(axes, n)]
    wrong = {f"flipped on the axes {flip}": np.flip(truth, flip) for flip in flips}
    if truth.shape[1] == truth.shape[2]:
        wrong |= {f"transposed and {how}": copy.swapaxes(1, 2) for how, copy in wrong.items()}
    del wrong["flipped on the axes ()"]
    for how, copy in wrong.items():
        difference = truth - copy
        assert np.abs(difference).max() > 0.02 * np.ptp(truth), f"the truth is the same when {how}"
        # 1 for the truth, 0 for the copy, and a half for an image that shows neither.
        nearness = np.vdot(image - copy, difference) / np.vdot(difference, difference)
        assert nearness > 0.6, f"the image looks {how} ({nearness:.2f})"
