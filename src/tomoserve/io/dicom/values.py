"""Attribute values as text: read tolerantly, and mended until the standard accepts them.

Values are taken from the raw bytes. That is several times faster than pydicom's conversion, which
also refuses common faults and quotes the offending value, perhaps a name, in its warnings.
"""

import datetime
import hashlib
import math
import re
from functools import cache
from typing import Any

from pydicom import Dataset, charset
from pydicom.datadict import dictionary_VM, dictionary_VR, tag_for_keyword
from pydicom.tag import BaseTag
from pydicom.valuerep import TEXT_VR_DELIMS

_LENGTHS = {"SH": 16, "LO": 64, "ST": 1024, "LT": 10240, "CS": 16, "AE": 16}
_ENCODED = ("PN", "LO", "SH", "ST", "LT")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_ENUMERATED = {
    "PatientSex": ("M", "F", "O"),
    "PatientIdentityRemoved": ("YES", "NO"),
    "RotationDirection": ("CW", "CC"),
    "Laterality": ("L", "R"),
    "ImageLaterality": ("L", "R", "U", "B"),
    "BurnedInAnnotation": ("YES", "NO"),
    "LossyImageCompression": ("00", "01"),
}
_SEXES = {"MALE": "M", "FEMALE": "F", "OTHER": "O"}


@cache
def entry(keyword: str) -> tuple[BaseTag, str]:
    """The tag and the value representation of an attribute."""
    tag = tag_for_keyword(keyword)
    if tag is None:
        raise KeyError(keyword)
    return BaseTag(tag), dictionary_VR(tag)


def text(dataset: Dataset, keyword: str) -> str:
    """The value as stored, several joined by backslashes; empty where it is absent."""
    tag, vr = entry(keyword)
    element: Any = dataset.get_item(tag, keep_deferred=True)
    value = None if element is None else element.value
    if value is None:
        return ""
    if not isinstance(value, bytes):
        several = not element.is_raw and element.VM > 1
        return "\\".join(map(str, value)) if several else str(value).strip("\0 ")
    if vr.startswith("US"):
        order: Any = "little" if getattr(element, "is_little_endian", True) else "big"
        return str(int.from_bytes(value[:2], order)) if value else ""
    plain = vr not in _ENCODED or (value.isascii() and b"\x1b" not in value)
    return (value.decode("latin-1") if plain else _decode(dataset, value, vr)).strip("\0 ")


def _decode(dataset: Dataset, value: bytes, vr: str) -> str:
    declared = text(dataset, "SpecificCharacterSet")
    if declared in ("", "ISO_IR 6", "ISO_IR 100"):
        # Such files often hold UTF-8 all the same, and Latin-1 words are never valid UTF-8.
        try:
            return value.decode("utf-8")
        except UnicodeDecodeError:
            return value.decode("cp1252", "replace")
    encodings = charset.convert_encodings([name.strip() for name in declared.split("\\")])
    delimiters = TEXT_VR_DELIMS | ({ord("^"), ord("=")} if vr == "PN" else set())
    return charset.decode_bytes(value, encodings, delimiters)


def numbers(value: str) -> tuple[float, ...]:
    """The finite numbers in a decimal or integer string; none if any part is not one."""
    try:
        found = tuple(float(part.strip("\0 ").replace(",", ".")) for part in value.split("\\"))
    except ValueError:
        return ()
    return found if all(map(math.isfinite, found)) else ()


def number(dataset: Dataset, keyword: str, default: float) -> float:
    """The first number of an attribute."""
    return (numbers(text(dataset, keyword)) or (default,))[0]


def decimals(*values: float) -> str:
    """A decimal string, each number as exact as 16 bytes allow."""
    parts = []
    for value in values:
        forms = (f"{float(value) + 0.0:.{digits}g}" for digits in range(15, 0, -1))
        parts.append(next(form for form in forms if len(form) <= 16))
    return "\\".join(parts)


def derive_uid(*parts: object) -> str:
    """A UID under the UUID root 2.25 that depends on `parts` and on nothing else."""
    bits = bytearray(hashlib.sha256(repr(parts).encode()).digest()[:16])
    bits[6], bits[8] = bits[6] & 0x0F | 0x80, bits[8] & 0x3F | 0x80  # a UUID of version 8
    return f"2.25.{int.from_bytes(bits, 'big')}"


def is_derived_uid(value: str) -> bool:
    """Whether `value` has the form that `derive_uid` gives, which few other programs use."""
    found = re.fullmatch(r"2\.25\.([0-9]{1,39})", value)
    return found is not None and int(found[1]) >> 76 & 0xF == 8


def is_uid(value: str) -> bool:
    """Whether `value` can serve as a UID. Leading zeros pass, since archives accept them."""
    return len(value) <= 64 and re.fullmatch(r"[0-9]+(\.[0-9]+)*", value) is not None


def mend(keyword: str, value: str) -> str:
    """`value` in a form that is valid for the attribute, or empty where there is none."""
    tag, vr = entry(keyword)
    if vr in ("ST", "LT"):
        return _shorten(_CONTROLS.sub(" ", value), _LENGTHS[vr])
    parts = [_CONTROLS.sub(" ", part).strip() for part in value.split("\\")]
    count = dictionary_VM(tag)
    if count == "1":
        parts = ["/".join(parts)] if vr in _ENCODED else parts[:1]
    parts = [_mend_one(vr, part) if part else "" for part in parts]
    if not all(parts) or (count.isdigit() and len(parts) != int(count)):
        return ""
    mended = "\\".join(parts[:64])
    if keyword == "TimezoneOffsetFromUTC":
        return _offset(mended)
    if keyword == "PatientSex":
        mended = _SEXES.get(mended, mended)
    return mended if mended in _ENUMERATED.get(keyword, (mended,)) else ""


def _mend_one(vr: str, value: str) -> str:
    match vr:
        case "DS":
            found = numbers(value)
            valid = re.fullmatch(r"[-+0-9.eE]{1,16}", value)
            return "" if not found else value if valid else decimals(*found)
        case "IS" | "US":
            found = numbers(value)
            return str(round(found[0])) if found and abs(found[0]) < 2**31 - 1 else ""
        case "DA":
            return _date(value)
        case "TM":
            value = value.replace(":", "")
            found_time = re.match(r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?", value, re.A)
            whole = found_time and (found_time[4] or found_time[0] == value.rstrip("."))
            return found_time[0] if found_time and whole else ""
        case "AS":
            age = re.fullmatch(r"(\d{1,3}) ?([DWMY]?)", value.upper(), re.A)
            return f"{int(age[1]):03}{age[2] or 'Y'}" if age else ""
        case "UI":
            return value if is_uid(value) else derive_uid("stands for", value)
        case "CS":
            return re.sub(r"[^A-Z0-9 _]", "_", value.upper())[:16]
        case "PN":
            groups = ("^".join(group.split("^")[:5]) for group in value.split("=")[:3])
            return "=".join(group[:64] for group in groups)
    return _shorten(value, _LENGTHS.get(vr, 64))


def _shorten(value: str, characters: int) -> str:
    return value[:characters].strip()


def _offset(value: str) -> str:
    found = re.fullmatch(r"([-+]?)(0\d|1[0-4]):?([0-5]\d)", value, re.A)
    return f"{found[1] or '+'}{found[2]}{found[3]}".replace("-0000", "+0000") if found else ""


def _date(value: str) -> str:
    found = re.fullmatch(r"([12]\d{3})[-./]?(\d\d)[-./]?(\d\d)", value, re.A)
    try:
        return f"{datetime.date(*map(int, found.groups())):%Y%m%d}" if found else ""
    except ValueError:
        return ""
