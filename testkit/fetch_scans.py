"""Fetch the public test scans from their sources: `python -m testkit.fetch_scans FOLDER [NAME...]`.

This has run only against a local server, never against the sources, so an address in
`public_scans.txt` may be wrong. Each file must have the SHA-256 of the copy that the tests were
written against, and a scan appears whole or not at all. docs/results.md gives the licences.
"""

import argparse
import hashlib
import sys
import tempfile
from collections import defaultdict
from pathlib import Path, PurePosixPath

import httpx

LIST = Path(__file__).with_name("public_scans.txt")
Files = list[tuple[str, PurePosixPath, str]]


def listed(text: str) -> dict[str, Files]:
    """For each scan, the SHA-256, the path within its folder and the address of every file."""
    scans = defaultdict(list)
    for line in text.splitlines():
        if line and not line.startswith("#"):
            name, path, digest, url = line.split()
            scans[name].append((digest, PurePosixPath(path), url))
    return dict(scans)


def fetch(target: Path, files: Files, client: httpx.Client) -> None:
    """Make the folder `target`. Raises `httpx.HTTPError`, or `ValueError` for another content."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fetching-", dir=target.parent) as scratch:
        whole = Path(scratch) / "scan"
        for digest, path, url in files:
            content = client.get(url).raise_for_status().content
            if hashlib.sha256(content).hexdigest() != digest:
                raise ValueError(f"{url} is not the file that the tests expect.")
            (whole / path).parent.mkdir(parents=True, exist_ok=True)
            (whole / path).write_bytes(content)
        whole.rename(target)


def fetch_all(folder: Path, scans: dict[str, Files]) -> list[str]:
    """Fetch the scans that `folder` lacks, and give the names of those that failed."""
    failed = []
    with httpx.Client(follow_redirects=True, timeout=60) as client:
        for name, files in scans.items():
            if (folder / name).exists():
                print(f"{name}: already there")
                continue
            try:
                fetch(folder / name, files, client)
                print(f"{name}: fetched")
            except (httpx.HTTPError, ValueError) as error:
                print(f"{name}: {error}", file=sys.stderr)
                failed.append(name)
    return failed


def main() -> None:
    scans = listed(LIST.read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Set TOMOSERVE_TEST_DATA to it afterwards.")
    parser.add_argument("names", nargs="*", help=f"Some of {', '.join(scans)}. Default: all.")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(scans):
        parser.error(f"There is no scan {', '.join(sorted(unknown))}.")
    if failed := fetch_all(arguments.folder, {n: scans[n] for n in arguments.names or scans}):
        sys.exit(f"Not fetched: {', '.join(failed)}. The tests that need these will skip.")


if __name__ == "__main__":
    main()
