"""Draw docs/images/mar.png from simulated scans: `python -m docs.scripts.mar_picture`."""

from pathlib import Path

import numpy as np
from PIL import Image

from testkit.cases.metal import corrected, steel_hip, titanium_hips, volume_of

PICTURE = Path(__file__).parents[1] / "images" / "mar.png"
_WINDOW_HU = (-200, 300)

if __name__ == "__main__":
    volumes = [volume_of(make(384)) for make in (titanium_hips, steel_hip)]
    hu = np.block([[v.array[0, 76:-76], corrected(v)[0, 76:-76]] for v in volumes])
    grey = np.interp(hu, _WINDOW_HU, (0, 63)).round().astype(np.uint8) * 4
    Image.fromarray(grey).save(PICTURE, optimize=True)
