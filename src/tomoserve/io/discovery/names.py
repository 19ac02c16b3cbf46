"""The words in the name of a file, an array or a column, however it is spelt."""

import re

_ANGLES = re.compile(
    r"\w*angles?|angs?|thetas?|omegas?|phi|tilts?|(raw)?tlt|deg(ree)?s?|m?rad(ian)?s?"
)
_VECTORS = re.compile(r"\w*vectors?|vecs?")
_CAPITALS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
# Words that are often run together, as in `anglesrad`, `FLATIMAGES` and `datawhite`.
_JOINED = re.compile(
    r"(angles?|thetas?|omegas?|\bphi|\bang)(?:in)?(m?rad(?:ian)?s?|deg(?:ree)?s?|list|values)\b"
    r"|\b(darks?|flats?|whites?)(?:field)?(images?|imgs?|frames?|data|stack)\b"
    r"|\b(data|images?|imgs?|mean|avg)(flats?|whites?)\b"
)


def words(name: str) -> list[str]:
    """The words of a name in lower case, from `dataWhite`, `data_white` or `data-white.tif`."""
    spaced = _CAPITALS.sub(" ", name).lower()
    spaced = re.sub(r"open[ _-]beam|(?<![a-z])i0(?!\d)", " openbeam ", spaced)
    plain = " ".join(re.findall(r"[a-z]+", spaced))
    return _JOINED.sub(lambda found: " ".join(filter(None, found.groups())), plain).split()


def letters(name: str) -> str:
    """What is the same in `pixel_mm`, `pixelMm` and `PIXEL (mm)`."""
    return re.sub(r"[\W_]", "", name.casefold())


def says(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether any word of a name matches."""
    return any(pattern.fullmatch(word) for word in words(name))


def names_vectors(name: str) -> bool:
    """Whether a name is one that the vectors of a scan's views go by."""
    return says(name, _VECTORS)


def names_angles(name: str) -> bool:
    """Whether a name or heading is one that angles go by."""
    # In `scan_360deg` the unit belongs to the number.
    return says(re.sub(r"(?i)\d[_ -]?(deg|rad)[a-z]*", " ", name), _ANGLES)
