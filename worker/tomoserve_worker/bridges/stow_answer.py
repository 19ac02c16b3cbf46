"""Which instances a STOW-RS answer confirms (PS3.18, annex I), be it JSON or XML."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from tomoserve.service.bridges.links.errors import DUPLICATE, PeerError, is_out_of_resources

_FAILED, _STORED, _OTHER_FAILURES = "00081198", "00081199", "0008119A"
_INSTANCE, _REASON = "00081155", "00081197"
_DUPLICATES = (DUPLICATE, 45070)  # The second is Azure's.


@dataclass(frozen=True)
class Outcome:
    """`stored` are SOP Instance UIDs. `reasons` are those of the true refusals, where stated."""

    stored: Collection[str]
    reasons: Collection[int] = ()

    @property
    def out_of_resources(self) -> bool:
        return any(map(is_out_of_resources, self.reasons))


def outcome_of(status: int, content_type: str, body: bytes, sent: Collection[str]) -> Outcome:
    """202 stands both for failures and for mere warnings, and 409 also for duplicates, so only
    the body tells. What it leaves in doubt is not stored, and so is sent again."""
    try:
        answer = _parse(body)
        stored = [_uid(item) for item in _values(answer, _STORED)]
        failed = [*_values(answer, _FAILED), *_values(answer, _OTHER_FAILURES)]
        failures = [(_uid(item), _reason(item)) for item in failed]
    except (ValueError, LookupError, AttributeError, TypeError, RecursionError, SyntaxError):
        if status == 409:
            return Outcome(())
        # A sign-in page before the archive also answers 200.
        if status == 202 or "html" in content_type or _mentions_failures(body):
            raise PeerError("did not say which images it stored; check its URL") from None
        return Outcome(sent)
    reasons = [reason for _, reason in failures if reason not in _DUPLICATES]
    stored += [uid for uid, reason in failures if reason in _DUPLICATES]
    # Some archives list nothing on success, and some list their own UIDs in place of ours.
    count = len({uid or place for place, uid in enumerate(stored)})
    if not reasons and (count >= len(sent) or (not stored and status != 409)):
        return Outcome(sent)
    refused = [uid for uid, reason in failures if reason not in _DUPLICATES]
    return Outcome(
        [uid for uid in sent if uid in stored and uid not in refused],
        [reason for reason in reasons if reason],
    )


def _mentions_failures(body: bytes) -> bool:
    return b"FailedSOPSequence" in body or _FAILED.encode() in body


def _parse(body: bytes) -> Any:
    """The answer in DICOM's JSON model."""
    if not body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        answer = json.loads(body)
        return answer[0] if isinstance(answer, list) and len(answer) == 1 else answer
    if b"<!DOCTYPE" in body:  # Its entities could expand without bound.
        raise ValueError
    root = ElementTree.fromstring(body.strip())
    if not root.tag.endswith("NativeDicomModel"):
        raise ValueError
    return _from_xml(root)


def _from_xml(dataset: ElementTree.Element) -> dict[str, Any]:
    return {
        attribute.attrib["tag"].upper(): {
            "Value": [
                _from_xml(value) if value.tag.endswith("Item") else (value.text or "").strip()
                for value in attribute
            ]
        }
        for attribute in dataset
    }


def _values(dataset: Any, tag: str) -> list[Any]:
    return list(dataset.get(tag, {}).get("Value") or ())


def _first(dataset: Any, tag: str) -> Any:
    return next(iter(_values(dataset, tag)), None)


def _uid(item: Any) -> str:
    return str(_first(item, _INSTANCE) or "").rstrip("\0 ")


def _reason(failure: Any) -> int:
    with suppress(TypeError, ValueError, OverflowError):
        return int(_first(failure, _REASON)) & 0xFFFF
    return 0
