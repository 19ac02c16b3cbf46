"""Renew the tables of docs/conformance.md from the code: `python -m docs.scripts.conformance`."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from pydicom.uid import UID, CTImageStorage

from tomoserve.data import Volume
from tomoserve.io.dicom import headers
from tomoserve.io.dicom.decoding import LOSSY, SYNTAXES
from tomoserve.io.dicom.derived import IMPLEMENTATION_UID, Derived
from tomoserve.service.bridges import holdings
from tomoserve.service.bridges.config import Listener
from tomoserve.service.bridges.links import association, search
from tomoserve_api import dicomweb
from tomoserve_api.listen import VERIFICATION

PAGE = Path(__file__).parents[1] / "conformance.md"
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
Rows = list[tuple[str, ...]]


def _names(keywords: Iterable[str]) -> str:
    return ", ".join(keywords)


def _services() -> Rows:
    uses = {VERIFICATION: ("no", "yes")}
    uses |= dict.fromkeys(association.CT_CLASSES, ("no", "yes, also within a C-GET"))
    uses[CTImageStorage] = "yes", uses[CTImageStorage][1]
    uses |= dict.fromkeys((association.FIND, association.MOVE, association.GET), ("yes", "no"))
    rows = [(kind.name, f"`{kind}`", *roles) for kind, roles in uses.items()]
    others = "Every other storage class that pynetdicom lists", "", "no", "yes, stored only"
    return [("SOP class", "UID", "SCU", "SCP"), *rows, others]


def _syntaxes() -> Rows:
    sent = {True: "yes", False: "no"}
    ordered = map(UID, sorted(SYNTAXES, key=LOSSY.__contains__))
    rows = [(one.name, f"`{one}`", sent[one in association.UNCOMPRESSED]) for one in ordered]
    return [("Transfer syntax received", "UID", "Also proposed for sending and queries"), *rows]


def _associations() -> Rows:
    listener = Listener()
    return [
        ("Parameter", "Value"),
        ("Implementation Class UID", f"`{IMPLEMENTATION_UID}`"),
        ("Largest PDU received", f"{association.PDU_BYTES:,} bytes"),
        ("Default AE title", f"`{listener.ae_title}`"),
        ("Default address of the listener", f"`{listener.host}:{listener.port}`"),
        ("Default number of associations accepted at once", str(listener.associations)),
    ]


def _queries() -> Rows:
    return [
        ("Level", "Keys asked of an archive"),
        ("Study", _names(search.OF_STUDY.values())),
        ("Series", _names(search.OF_SERIES.values())),
        ("Image", _names(search.OF_IMAGE)),
    ]


def _routes() -> Rows:
    rows = []
    for route in (route for router in dicomweb.routers for route in router.routes):
        if route.path.startswith("/dicomweb/"):
            transaction = route.endpoint.__name__.partition("_")[0].capitalize()
            rows.append((transaction, f"`{min(route.methods)} {route.path}`"))
    return [("Transaction", "Resource"), *sorted(rows)]


def _matching() -> Rows:
    return [
        ("Level", "Keys matched and returned"),
        ("Study", _names((*holdings.OF_STUDY, "ModalitiesInStudy"))),
        ("Series", _names(holdings.OF_SERIES)),
        ("Instance", _names(holdings.OF_INSTANCE)),
    ]


def _attributes() -> Rows:
    copied = {
        "The patient, from the job or the source": headers.PATIENT,
        "The study, from the job or the source": headers.STUDY,
        "The scanner, from the source": headers.EQUIPMENT,
        "The acquisition, from the source": headers.ACQUISITION,
        "The frame of reference, from the source or new": headers.FRAME,
    }
    stamp = headers.Stamp("token", "20250101120000", utc_offset="+0000")
    voxels = np.zeros((2, 2, 2), np.float32)
    image = Derived(Volume(voxels=voxels, unit="HU", headers=headers.Headers([{}], stamp))).dataset(
        0
    )
    known = {keyword for keywords in copied.values() for keyword in keywords}
    made = [element.keyword for element in image if element.keyword not in known]
    return [
        ("Origin", "Attributes"),
        *((k, _names(v)) for k, v in (copied | {"Made": made}).items()),
    ]


_TABLES = (_services, _syntaxes, _associations, _queries, _routes, _matching, _attributes)


def render() -> str:
    """The page with each table renewed."""
    tables = {table.__name__.lstrip("_"): table for table in _TABLES}

    def block(found: re.Match[str]) -> str:
        head, *rows = tables[found[2]]()
        lines = (f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))
        return f"{found[1]}\n{''.join(lines)}\n{found[3]}"

    return _BLOCK.sub(block, PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(render())
