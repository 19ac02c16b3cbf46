"""A QIDO-RS query, and DICOM's rules for matching it (PS3.4, C.2.2.2)."""

import fnmatch
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from urllib.parse import quote

from pydicom.datadict import keyword_for_tag, tag_for_keyword

from tomoserve.io.dicom.values import entry, mend
from tomoserve_api.problems import Problem

MOST_MATCHES = 10_000
_MOST_KEYS, _MOST_WARNINGS, _LONGEST_PATTERN = 32, 16, 256
# Every answer holds all that is indexed, as JSON in UTF-8, and its Content-Type says so.
_WITHOUT_EFFECT = ("includefield", "accept", "charset")


class Query:
    """`known` are the keywords that can be matched. Other attributes and parameters are ignored
    (PS3.18, 8.3), with a warning."""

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
                    self._warn("Only literal matching has been performed")
            elif name not in _WITHOUT_EFFECT:
                self._match(name, value.strip(), known)

    def _match(self, name: str, value: str, known: Collection[str]) -> None:
        if (keyword := _keyword(name)) is None:
            # The name goes into a header.
            self._warn(f"The parameter {quote(name[:40], errors='replace')} is not supported")
        elif value.strip("*") and keyword not in known:
            self._warn(f"Matching on {keyword} is not supported")
        elif value.strip("*"):
            self._tests.append((keyword, _test(keyword, value)))
            if len(self._tests) > _MOST_KEYS:
                raise Problem(400, f"A query matches on at most {_MOST_KEYS} attributes.")

    def _warn(self, warning: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS and warning not in self.warnings:
            self.warnings.append(warning)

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


def _keyword(name: str) -> str | None:
    first = name.partition(".")[0]
    if re.fullmatch(r"[0-9A-Fa-f]{8}", first):
        return keyword_for_tag(int(first, 16)) or first
    return first if first and tag_for_keyword(first) is not None else None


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
