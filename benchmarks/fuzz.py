"""Truncated and altered files against every reader. A crash, a hang or a wrong error fails it."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from testkit.fuzz.files import fuzz


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=300, help="altered files of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the kinds of file to try")
    parser.add_argument("--keep", type=Path, help="a folder for the files that cause a fault")
    total, faults = Counter(), []
    print(f"{'file':22}{'read':>8}{'refused':>9}{'faults':>8}")
    for name, tally in fuzz(**vars(parser.parse_args())):
        read, refused = tally.counts["read"], tally.counts["refused"]
        print(f"{name:22}{read:8}{refused:9}{len(tally.faults):8}", flush=True)
        total, faults = total + tally.counts, faults + tally.faults
    print(f"{'all':22}{total['read']:8}{total['refused']:9}{len(faults):8}", *faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
