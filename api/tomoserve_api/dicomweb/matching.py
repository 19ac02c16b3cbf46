"""A QIDO-RS query, and DICOM's rules for matching it (PS3.4, C.2.2.2)."""

import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Mapping

from pydicom.datadict import keyword_for_tag, tag_for_keyword

from tomoserve.io.dicom.values import entry, mend
from tomoserve_api.problems import Problem

MOST_MATCHES = 10_000
_MOST_KEYS, _LONGEST_PATTERN = 32, 256


class Query:
    """`known` are the keywords that can be matched; others are ignored, with a warning."""

    def __init__(self, parameters: Iterable[tuple[str, str]], known: Collection[str]) -> None:
        self.limit, self.offset = MOST_MATCHES, 0
        self.warnings: list[str] = []
        self._tests: list[tuple[str, Callable[[str], object]]] = []
        for name, value in parameters:
            if name == "limit":
                self.limit = min(_count(name, value), MOST_MATCHES)
            elif name == "offset":
                self.offset = _count(name, value)
            elif name == "fuzzymatching":
                if value.lower() == "true":
                    self.warnings.append("Only literal matching has been performed")
            elif name != "includefield":  # everything that is indexed is returned anyway
                keyword, value = _keyword(name), value.strip()
                if value.strip("*") and keyword in known:
                    self._tests.append((keyword, _test(keyword, value)))
                elif value.strip("*"):
                    self.warnings.append(f"Matching on {keyword} is not supported")
            if len(self._tests) + len(self.warnings) > _MOST_KEYS:
                raise Problem(400, f"A query matches on at most {_MOST_KEYS} attributes.")

    def allows(self, row: Mapping[str, str]) -> bool:
        """Whether `row` matches on the attributes that it has, be they empty."""
        return all(
            any(map(test, row[keyword].split("\\")))
            for keyword, test in self._tests
            if keyword in row
        )


def _count(name: str, value: str) -> int:
    if not re.fullmatch(r"[0-9]{1,12}", value):
        raise Problem(400, f"{name} must be a whole number, 0 or more.", name)
    return int(value)


def _keyword(name: str) -> str:
    first = name.partition(".")[0]
    if re.fullmatch(r"[0-9A-Fa-f]{8}", first):
        return keyword_for_tag(int(first, 16)) or first
    if not first or tag_for_keyword(first) is None:
        raise Problem(
            400, "A parameter is no DICOM keyword or tag, such as PatientID or 00100020.", name[:80]
        )
    return first


def _test(keyword: str, wanted: str) -> Callable[[str], object]:
    vr = entry(keyword)[1]
    if vr == "UI" or (vr == "CS" and not {"*", "?"} & set(wanted)):
        return set(re.split(r"[,\\]", wanted.upper())).__contains__
    if vr in ("DA", "TM"):
        return _range(keyword, wanted)
    if vr in ("IS", "US"):
        number = mend(keyword, wanted)
        return lambda value: value and value == number
    if len(wanted) > _LONGEST_PATTERN:
        raise Problem(400, f"{keyword} is longer than any value could be.", keyword)
    if vr != "PN":
        return re.compile(fnmatch.translate(wanted.replace("[", "[[]"))).match
    pattern = re.compile(fnmatch.translate(wanted.rstrip("^").replace("[", "[[]")), re.IGNORECASE)
    return lambda name: any(pattern.match(part.rstrip("^")) for part in (name, *name.split("=")))


def _range(keyword: str, wanted: str) -> Callable[[str], object]:
    ends = [wanted] if mend(keyword, wanted) and wanted.count("-") != 1 else wanted.split("-")
    if len(ends) > 2 or not all(mend(keyword, end) for end in ends if end):
        raise Problem(
            400,
            f"{keyword} takes YYYYMMDD or HHMMSS, or a range such as 20240101-20240131.",
            keyword,
        )
    first, last = mend(keyword, ends[0]), mend(keyword, ends[-1])
    return lambda value: value and value.ljust(6, "0") >= first and value[: len(last)] <= last
