"""Simulated scans with metal, and their truth: a 120 kVp fan beam with noise and scatter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tomoserve.data import Scan, Volume
from tomoserve.geometry import FanBeam, Grid
from tomoserve.phantoms import Phantom, ellipse
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import Projector
from tomoserve.resolve import describe_geometry
from tomoserve.runtime.local import run

# Share of the photons, and approximate attenuation in 1/mm, at 40, 50, 60, 80 and 100 keV.
_SPECTRUM = np.array([0.12, 0.2, 0.26, 0.26, 0.16])
_WATER = np.array([0.0268, 0.0227, 0.0206, 0.0184, 0.0171])
_BONE = np.array([0.1278, 0.0814, 0.0604, 0.0428, 0.0356])
METALS = {
    "titanium": np.array([0.996, 0.546, 0.345, 0.182, 0.122]),
    "steel": np.array([2.867, 1.547, 0.952, 0.470, 0.294]),
    "amalgam": np.array([17.2, 9.44, 5.77, 2.65, 3.0]),
}
_SCATTER = 1e-4
WATER_PER_MM = 0.02
# An ellipse: radii (y, x) and centre (y, x) in mm, and its angle in degrees.
Shape = tuple[tuple[float, float], tuple[float, float], float]


@dataclass(frozen=True)
class Case:
    """One slice in HU, as scanned with and without its metal."""

    image: np.ndarray
    truth: np.ndarray
    metal: np.ndarray
    lesion: np.ndarray
    spacing_mm: tuple[float, float, float]
    padding: float | None = None
    scan: Scan | None = None
    """The line integrals behind `image`, for a water of `WATER_PER_MM`, where it is their FBP."""


def rmse(image: np.ndarray, truth: np.ndarray, metal: np.ndarray) -> float:
    """Over the slices with metal, in the body and more than 3 pixels from the metal."""
    errors = [
        (x - t)[(t > -500) & ~ndimage.binary_dilation(m, iterations=3)]
        for x, t, m in zip(image, truth, metal, strict=True)
        if m.any()
    ]
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def contrast_kept(image: np.ndarray, truth: np.ndarray, lesion: np.ndarray) -> float:
    """The lesion's mean less that of a ring 3 to 8 pixels outside it, as a share of the truth's."""
    near, far = (
        np.array([ndimage.binary_dilation(s, iterations=n) for s in lesion]) for n in (3, 8)
    )
    ring = far & ~near
    return float(
        (image[lesion].mean() - image[ring].mean()) / (truth[lesion].mean() - truth[ring].mean())
    )


def scan(
    anatomy_hu: np.ndarray,
    pixel_mm: float,
    implants: Sequence[Shape],
    metal: str,
    lesion: Shape,
    *,
    ceiling: float = 3071,
    floor: float = -1024,
    photons: float = 1e6,
) -> Case:
    """Put implants and a lesion of 100 HU contrast into a square slice, and scan it."""
    size = len(anatomy_hu)
    grid = Grid(shape=(1, size, size), voxel_mm=pixel_mm)
    geometry = FanBeam(
        angles_deg=np.linspace(0, 360, round(1.92 * size), endpoint=False),
        columns=round(1.75 * size),
        axis_column=round(1.75 * size) / 2 - 0.25,
        pixel_mm=1.6 * pixel_mm,
        source_to_axis_mm=570,
        source_to_detector_mm=1040,
        detector="curved",
    )
    implant, spot = _phantom(implants), _phantom([lesion]).sample(grid, 2)[0]
    density = np.maximum(anatomy_hu + 100 * spot + 1000, 0) / 1000
    bone = np.maximum(density - 1.1, 0) / 1.6
    layers = np.array(
        [density - 2.7 * np.minimum(bone, density / 2.7), np.minimum(bone, density / 2.7)]
    )
    share = implant.sample(grid, 3)[0].clip(max=1)
    stack = Projector(replace(geometry, rows=4), replace(grid, shape=(4, size, size)), "cpu")
    paths = stack.forward(np.concatenate([layers, layers * (1 - share)]))
    metal_path = implant.project(geometry, 3)[:, 0]

    def transmitted(water: np.ndarray, bone: np.ndarray, dense: np.ndarray | float) -> np.ndarray:
        bins = zip(_SPECTRUM, _WATER, _BONE, METALS[metal], strict=True)
        return sum(n * np.exp(-w * water - b * bone - m * dense) for n, w, b, m in bins) + _SCATTER

    def water_mm(signal: np.ndarray) -> np.ndarray:
        # The scanner linearises for water, and knows of no scatter.
        lengths = np.linspace(-20, 1200, 400)
        curve = -np.log(np.exp(-np.outer(lengths, _WATER)) @ _SPECTRUM)
        return np.interp(-np.log(signal), curve, lengths).astype(np.float32)[:, None]

    def reconstructed(signal: np.ndarray) -> np.ndarray:
        image = fbp(water_mm(signal), geometry, grid, filter="cosine")[0]
        return np.rint(1000 * image - 1000).clip(floor, ceiling)

    expected = photons * transmitted(paths[:, 2], paths[:, 3], metal_path)
    counts = np.random.default_rng(0).poisson(expected).clip(min=1)
    truth = reconstructed(transmitted(paths[:, 0], paths[:, 1], 0.0))
    measured = Scan(
        projections=WATER_PER_MM * water_mm(counts / photons),
        geometry=describe_geometry(geometry).model_dump(exclude_none=True),
        signal="line_integrals",
    )
    image, spacing = reconstructed(counts / photons), (1, pixel_mm, pixel_mm)
    return Case(image, truth, share > 0.5, spot > 0.5, spacing, scan=measured)


def _phantom(shapes: Sequence[Shape]) -> Phantom:
    return Phantom([ellipse(1.0, *shape) for shape in shapes])


def _mirrored(*shapes: Shape) -> list[Shape]:
    return [(radii, (y, s * x), s * angle) for radii, (y, x), angle in shapes for s in (1, -1)]


def _painted(
    size: int, field_mm: float, layers: Sequence[tuple[float, Sequence[Shape]]]
) -> np.ndarray:
    """Layers of (HU, shapes), each over those before it, with a tissue-like texture."""
    grid = Grid(shape=(1, size, size), voxel_mm=field_mm / size)
    image = np.full((size, size), -1000.0)
    for hu, shapes in layers:
        image += _phantom(shapes).sample(grid, 2)[0].clip(max=1) * (hu - image)
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=image.shape), size / 200)
    return image + texture / texture.std() * np.interp(
        image, [-1000, -100, 100, 400], [0, 8, 8, 50]
    )


def jaw_anatomy(size: int, enamel_hu: float = 2300) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """A head of 200 mm at the level of the teeth, and the centre of each tooth."""
    arch = [(14 + 52 * np.cos(a), 29 * np.sin(a)) for a in np.radians([8, 26, 43, 57, 70, 82])]
    teeth = [(y, s * x) for y, x in arch for s in (1, -1)]
    layers = [
        (-90, [((86, 70), (0, 0), 0)]),
        (50, [((78, 61), (2, 0), 0)]),
        (-80, _mirrored(((16, 6), (34, 42), 15), ((12, 8), (-22, 30), 0))),
        (
            1100,
            [*_mirrored(((18, 5), (2, 44), 12)), ((12, 19), (-32, 0), 0), ((16, 17), (-50, 0), 0)],
        ),
        (300, [*_mirrored(((14, 2), (2, 44), 12)), ((9, 16), (-32, 0), 0)]),
        (30, [((8, 11), (-52, 0), 0)]),
        (-1000, [((5, 12), (-8, 0), 0)]),
        (enamel_hu, [((4.3, 4.3), tooth, 0) for tooth in teeth]),
        (1500, [((2.8, 2.8), tooth, 0) for tooth in teeth]),
    ]
    return _painted(size, 200, layers), teeth


def fillings(size: int = 512) -> Case:
    """Three amalgam fillings, clipped to 12 bits."""
    anatomy, teeth = jaw_anatomy(size)
    implants = [((3, 2.2), teeth[10], 20), ((2.5, 3), teeth[9], 0), ((2, 2), teeth[4], 0)]
    return scan(anatomy, 200 / size, implants, "amalgam", ((4, 4), (34, -6), 0))


def small_fillings(size: int = 512) -> Case:
    """Four small amalgam fillings close together at the front, in extended HU."""
    anatomy, teeth = jaw_anatomy(size, enamel_hu=2000)
    implants = [((1.8, 1.3), teeth[k], 40 * k) for k in (0, 1, 2, 5)]
    return scan(anatomy, 200 / size, implants, "amalgam", ((4, 4), (30, 4), 0), ceiling=30_000)


def dental_implants(size: int = 512) -> Case:
    """Three steel posts, clipped to 12 bits."""
    anatomy, teeth = jaw_anatomy(size, enamel_hu=1800)
    implants = [((2.2, 2.2), teeth[k], 0) for k in (2, 3, 7)]
    return scan(anatomy, 200 / size, implants, "steel", ((4, 4), (40, 0), 0))


def knee_plate(size: int = 512) -> Case:
    """A steel plate and a pin at the condyles, in extended HU."""
    layers = [
        (-110, [((66, 62), (0, 0), 0)]),
        (60, [((22, 42), (-32, 0), 0), ((34, 48), (6, 0), 0)]),
        (1200, [*_mirrored(((27, 19), (4, 17), 10)), ((8, 19), (46, 0), 0)]),
        (180, [*_mirrored(((25, 17), (4, 17), 10)), ((6, 16), (46, 0), 0)]),
    ]
    implants = [((9, 2), (4, 39), 0), ((2.5, 2.5), (10, -18), 0)]
    anatomy, lesion = _painted(size, 160, layers), ((5, 5), (-36, 8), 0)
    return scan(anatomy, 160 / size, implants, "steel", lesion, ceiling=30_000)


def shoulder(size: int = 512) -> Case:
    """A titanium humeral head beside the lung, at a low dose, clipped to 12 bits."""
    layers = [
        (-100, [((85, 175), (0, 0), 0)]),
        (55, [((72, 164), (0, 0), 0)]),
        (-850, [*_mirrored(((38, 30), (0, 48), 0)), ((8, 8), (22, 0), 0)]),
        (
            850,
            [
                ((16, 18), (-22, 0), 0),
                *_mirrored(((4, 32), (-40, 92), 35), ((22, 22), (0, 130), 0)),
            ],
        ),
        (200, [((13, 15), (-22, 0), 0), *_mirrored(((19, 19), (0, 130), 0))]),
    ]
    implants, lesion = [((17, 15), (0, 130), 0)], ((7, 7), (18, 94), 0)
    return scan(_painted(size, 380, layers), 380 / size, implants, "titanium", lesion, photons=3e5)


def _pelvis(size: int) -> np.ndarray:
    layers = [
        (-100, [((112, 178), (0, 0), 0)]),
        (45, [((88, 158), (-4, 0), 0)]),
        (-90, [((62, 48), (-6, 0), 0), *_mirrored(((26, 7), (30, 125), 30))]),
        (10, [((24, 32), (26, 0), 0)]),
        (40, [((16, 18), (-38, 0), 0)]),
        (-900, [((7, 9), (-38, 0), 0)]),
        (900, [*_mirrored(((44, 24), (-4, 74), 0)), ((8, 20), (-76, 0), 0)]),
        (220, _mirrored(((40, 20), (-4, 74), 0))),
        (700, _mirrored(((25, 25), (0, 90), 0))),
        (280, _mirrored(((22, 22), (0, 90), 0))),
    ]
    return _painted(size, 400, layers)


def titanium_hips(size: int = 512) -> Case:
    """Two titanium heads, in extended HU."""
    implants, lesion = _mirrored(((15, 15), (0, 90), 0)), ((7, 7), (-8, 8), 0)
    return scan(
        _pelvis(size), 400 / size, implants, "titanium", lesion, ceiling=30_000, photons=3e6
    )


def steel_hip(size: int = 512) -> Case:
    """One steel stem, clipped to 12 bits, with padding outside the circular field."""
    lesion = ((7, 7), (22, 14), 0)
    case = scan(_pelvis(size), 400 / size, [((15, 9), (0, 90), 35)], "steel", lesion, photons=3e6)
    y, x = np.indices(case.image.shape) - (size - 1) / 2
    return replace(
        case, image=np.where(np.hypot(y, x) > size / 2, -2000, case.image), padding=-2000
    )


def spine_screws(size: int = 512) -> Case:
    """Two long titanium screws and their rods between the lungs, with oblong pixels."""
    layers = [
        (-100, [((105, 150), (0, 0), 0)]),
        (50, [((95, 140), (0, 0), 0)]),
        (-820, _mirrored(((62, 44), (8, 78), 0))),
        (40, _mirrored(((3, 3), (20, 70), 0), ((2, 6), (-12, 84), 30))),
        (160, [((12, 12), (8, 14), 0)]),
        (800, [((18, 21), (-28, 0), 0), ((20, 19), (-56, 0), 0), ((14, 4), (-80, 0), 0)]),
        (200, [((15, 18), (-28, 0), 0)]),
        (20, [((8, 8), (-54, 0), 0)]),
    ]
    implants = _mirrored(((24, 3), (-46, 14), 12), ((5, 5), (-76, 21), 0))
    case = scan(
        _painted(size, 330, layers), 330 / size, implants, "titanium", ((6, 6), (14, -14), 0)
    )
    image, truth, metal, lesion = (
        ndimage.zoom(plane, (0.75, 1), order=int(plane.dtype != bool))
        for plane in (case.image, case.truth, case.metal, case.lesion)
    )
    return Case(np.rint(image), truth, metal, lesion, (1, 330 / size / 0.75, 330 / size))


def cropped_hip(size: int = 512) -> Case:
    """A field of view that cuts through the body."""
    case, window = titanium_hips(size), np.s_[size // 4 : -size // 4, size // 6 : -size // 6]
    planes = (case.image, case.truth, case.metal, case.lesion)
    image, truth, metal, lesion = (plane[window] for plane in planes)
    return Case(image.clip(max=3071), truth, metal, lesion, case.spacing_mm)


GENERATED: dict[str, Callable[[int], Case]] = {
    case.__name__.replace("_", " "): case
    for case in (
        *(fillings, small_fillings, dental_implants, knee_plate, shoulder),
        *(titanium_hips, steel_hip, spine_screws, cropped_hip),
    )
}


def corrected(volume: Volume, **method: object) -> np.ndarray:
    return run(volume, {"method": {"name": "mar", **method}, "device": "cpu"}).array


def volume_of(case: Case) -> Volume:
    voxels = case.image[None].astype(np.float32)
    return Volume(voxels=voxels, spacing_mm=case.spacing_mm, unit="HU", padding=case.padding)


def from_scan(case: Case, name: str = "mar", **method: object) -> np.ndarray:
    """The method on the case's projections, with the grid, filter and floor of its `truth`."""
    job = {
        "method": {"name": name, "filter": "cosine", **method},
        "grid": {"shape": (1, *case.truth.shape), "voxel_mm": case.spacing_mm[2]},
        "output": {"water_per_mm": WATER_PER_MM},
        "device": "cpu",
    }
    return run(case.scan, job).array.clip(min=-1024)
