"""Slices side by side under their captions, for the demo and the manual."""

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw

_CAPTION_PIXELS, _FONT_PIXELS = 22, 14


def side_by_side(
    slices: Mapping[str, np.ndarray], window: tuple[float, float], zoom: int = 1
) -> Image.Image:
    """Slices of one shape by their captions, all in the same window from black to white."""
    tiles = []
    for caption, values in slices.items():
        grey = np.interp(values, window, (0, 255)).round().astype(np.uint8)
        grey = grey.repeat(zoom, axis=0).repeat(zoom, axis=1)
        tile = Image.fromarray(np.pad(grey, ((_CAPTION_PIXELS, 0), (2, 2))))
        ImageDraw.Draw(tile).text((6, 3), caption, fill=255, font_size=_FONT_PIXELS)
        tiles.append(np.asarray(tile))
    return Image.fromarray(np.hstack(tiles))
