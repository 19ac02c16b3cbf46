"""Which of an input's arrays is the data, and which are its flats, darks and angles."""

import math
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Literal, TypeAlias

from tomoserve.data import Kind
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.joining import PLUS, parts_of
from tomoserve.io.discovery.names import names_angles, says, words
from tomoserve.io.discovery.previews import previews
from tomoserve.io.discovery.stated import field_named
from tomoserve.io.discovery.vectors import is_vectors
from tomoserve.io.errors import Ambiguous

Role: TypeAlias = Literal["flats", "darks", "data"]

_FRAMES: dict[Role, re.Pattern[str]] = {
    "darks": re.compile(r"darks?(fields?|current)?|\w+darks?"),
    "flats": re.compile(r"(flat|white|bright|blank)s?(fields?|scan)?|openbeam"),
}
# What scanners call their image files. For an array, these would too often mean something else.
_FILE_FRAMES: dict[Role, re.Pattern[str]] = {
    "darks": re.compile(r"df|di|dc|black"),
    "flats": re.compile(r"ff|ob|io|air|refs?|reference|gain"),
}
_SCAN_WORDS = re.compile(r"sino\w*|proj\w*|radios?|tomo|scan|counts")
_VOLUME_WORDS = re.compile(r"rec|recon\w*|vol|volume|phantom|slices?|truth|mask|hu|seg")
# A name such as `flat_corrected` is that of the projections.
_CORRECTED = re.compile(r"corr\w*|norm\w*|subtracted")
_IMAGE_FILES = ("tiff", "png", "jpeg", "bmp", "fits", "edf", "raw")
_LISTED = 20
_JOIN = f" If they are the parts of one scan, name them all there, as 'first{PLUS}second'."


def _role(found: Candidate, shared: frozenset[str]) -> Role:
    """What an array's name, or else its folder's, says that it is. `shared` words say nothing."""
    tables = (_FRAMES, _FILE_FRAMES) if found.format in _IMAGE_FILES else (_FRAMES,)
    for part in found.name.split("/")[:-3:-1]:
        own = " ".join(word for word in words(part) if word not in shared)
        if found.kind or says(own, _CORRECTED):
            break
        for role, pattern in (item for table in tables for item in table.items()):
            if says(own, pattern):
                return role
    return "data"


def is_angles(found: Candidate) -> bool:
    """Whether an array's name or unit marks it as a list of angles."""
    return found.long_axes <= 1 and names_angles(f"{posixpath.basename(found.name)} {found.units}")


def guess_kind(found: Candidate) -> Kind:
    """What an array most likely is, where neither the file nor the caller says."""
    name, shape = posixpath.basename(found.name), found.stack.shape
    if says(name, _SCAN_WORDS) != says(name, _VOLUME_WORDS) and found.long_axes < 4:
        return "scan" if says(name, _SCAN_WORDS) else "volume"
    return "volume" if found.long_axes > 3 or shape[-1] == shape[-2] else "scan"


@dataclass
class Selection:
    """The data, and the arrays that lie beside it."""

    data: Candidate
    flats: list[Candidate] = field(default_factory=list)
    darks: list[Candidate] = field(default_factory=list)
    others: list[Candidate] = field(default_factory=list)
    """Lists, vectors, single numbers and words, the nearest first."""
    more: list["Selection"] = field(default_factory=list)
    """The further parts of a scan that was saved in several."""
    notes: tuple[str, ...] = ()


def choose(
    arrays: Sequence[Candidate], kind: Kind | None, name: str | None, given: Sequence[str] = ()
) -> Selection:
    """Take the array called `name`, or else the only one that can be meant.

    `given` are the paths that made up the input, in their order.
    """
    numeric = [a for a in arrays if a.stack.dtype.kind in "biuf" and 0 not in a.stack.shape]
    tables = [array for array in numeric if is_vectors(array) and not (name and name in array.name)]
    if any(array.long_axes > 1 and array not in tables for array in numeric):
        numeric = [array for array in numeric if array not in tables]
    shown = set() if name else set(previews(numeric, lambda a: _role(a, frozenset()) != "data"))
    stacks = [array for array in numeric if array in shown and array.long_axes > 2]
    numeric = [array for array in numeric if array not in shown]
    images = [array for array in numeric if array.long_axes >= 2 or array.kind or array.likely]
    images = images or [a for a in numeric if len(a.stack.shape) >= 2 and not is_angles(a)]
    if not images:
        raise InputError(_no_images(arrays))
    # A word in every name, as in `white_oak_001` and `white_oak_dark`, is the sample's.
    shared = frozenset.intersection(*(frozenset(words(image.name)) for image in images))
    if len(images) == 1:
        shared = frozenset(words(images[0].file if images[0].key else ""))
    roles = {array: _role(array, shared) for array in numeric}
    candidates = [image for image in images if roles[image] == "data" and not image.aside]
    candidates = candidates or images
    if name:
        whole = any(name.strip() in image.name for image in images)
        parts = [_named(images, candidates, one) for one in ([name] if whole else name.split(PLUS))]
    else:
        lists = list(filter(is_angles, numeric))
        rivals = _rivals(candidates, kind)
        parts = [] if kind == "volume" else parts_of(rivals, given, lists)
        parts = parts or [_only(rivals, images)]
    texts = [array for array in arrays if array.text is not None] + tables
    choice, *choice.more = (_with_neighbours(part, roles, texts, candidates) for part in parts)
    if passed := [] if name else [other for other in candidates if other not in parts] + stacks:
        choice.notes = (f"Read {_listing(parts, images)}; passed over {_listing(passed, images)}.",)
    return choice


def _with_neighbours(
    data: Candidate,
    roles: dict[Candidate, Role],
    texts: list[Candidate],
    candidates: list[Candidate],
) -> Selection:
    beside = [a for a in (*roles, *texts) if a is not data and _belongs(a, data, candidates)]
    # Beside a known layout, only what has the very name of a job's field is taken.
    beside = [a for a in beside if data.aside or not a.aside or _is_field(a)]
    # A list such as `flat_index` is no frame; one as long as the detector is.
    frames = [a for a in beside if a.long_axes > 1 or math.prod(a.stack.shape) in data.stack.shape]
    frames = [array for array in frames if array in roles]
    choice = Selection(data)
    choice.flats = [array for array in frames if roles[array] == "flats" and array.long_axes]
    choice.darks = [array for array in frames if roles[array] == "darks" and array.long_axes]
    for part in (data, *choice.flats, *choice.darks):
        if part.fault:
            raise part.fault
    choice.others = sorted(
        (a for a in beside if _is_field(a) or (roles.get(a) == "data" and a.long_axes <= 1)),
        key=lambda array: -_kinship(array, data),
    )
    return choice


def _is_field(found: Candidate) -> bool:
    return is_vectors(found) or (not found.long_axes and field_named(found.key) is not None)


def _kinship(one: Candidate, other: Candidate) -> int:
    """How many leading folders and groups two arrays share."""
    return len(posixpath.commonprefix([one.name.split("/")[:-1], other.name.split("/")[:-1]]))


def _belongs(array: Candidate, data: Candidate, candidates: Sequence[Candidate]) -> bool:
    """Whether no other candidate, such as a scan in the next folder, is nearer to `array`."""
    own = _kinship(array, data)
    return all(
        _kinship(array, other) <= own for other in candidates[:_LISTED] if other is not array
    )


def _rivals(candidates: list[Candidate], kind: Kind | None) -> list[Candidate]:
    fitting = [found for found in candidates if kind is None or found.kind in (None, kind)]
    candidates = [found for found in fitting if found.kind] or fitting or candidates
    largest = max(math.prod(found.stack.shape) for found in candidates)
    # Beside the data, a small matrix, a table of settings or a preview is no rival.
    return [
        found
        for found in candidates
        if math.prod(found.stack.shape) * 8 > largest
        or not (
            (found.format in ("csv", *_IMAGE_FILES) and found.long_axes < 3)
            or math.prod(found.stack.shape) <= 16
        )
    ]


def _only(candidates: list[Candidate], images: list[Candidate]) -> Candidate:
    if len(candidates) == 1:
        return candidates[0]
    alike = len({one.stack.shape[1:] for one in candidates}) == 1 and candidates[0].long_axes > 2
    raise Ambiguous(
        f"The input holds several arrays that could be meant: {_listing(candidates, images)}. "
        "Choose one with the read option 'array'." + _JOIN * alike,
        _short_names(candidates[:1000], images),
        "array",
    )


def _named(images: list[Candidate], candidates: list[Candidate], name: str) -> Candidate:
    """The array whose name is `name`, ends with it, or lies in a folder or group of that name."""
    short, likely = _short_names(images, images), set(candidates)
    for fold in (str, lambda text: text.casefold().replace(".", "/")):
        wanted = f"/{fold(name.strip().strip('/'))}/"
        paths = [(f"/{fold(a.name)}/", f"/{fold(s)}/") for a, s in zip(images, short, strict=True)]
        for matches in (
            [wanted in both for both in paths],
            [path.endswith(wanted) for path, _ in paths],
            [wanted in path for path, _ in paths],
        ):
            if found := list(compress(images, matches)):
                return _only(
                    _rivals([one for one in found if one in likely] or found, None), images
                )
    raise InputError(
        f"The input has no array called {name!r}. It holds: {_listing(images, images)}.", "array"
    )


def _short_names(arrays: Sequence[Candidate], images: Sequence[Candidate]) -> list[str]:
    one_file = len({image.file for image in images}) == 1
    return [array.key if one_file and array.key else array.name for array in arrays]


def _listing(arrays: Sequence[Candidate], images: Sequence[Candidate]) -> str:
    shown = arrays[:_LISTED]
    names = zip(_short_names(shown, images), shown, strict=True)
    more = f" and {len(arrays) - _LISTED} more" if len(arrays) > _LISTED else ""
    return ", ".join(f"{name} {tuple(array.stack.shape)}" for name, array in names) + more


def _no_images(arrays: Sequence[Candidate]) -> str:
    arrays = [array for array in arrays if array.text is None]
    held = ", ".join(f"{a.name} {tuple(a.stack.shape)} {a.stack.dtype.name}" for a in arrays[:5])
    return (
        "The input holds no array of real numbers with two or more axes"
        + (f", only {held}" if held else "")
        + ". Projections are [view, row, column] or [view, column]; images are [slice, y, x]."
    )
