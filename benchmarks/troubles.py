"""Whether scans come out right with the defaults: clean ones, and ones with one to three troubles.

Each scan is simulated from its seed, and compared with a clean twin whose true geometry is stated.
"""

import argparse
from collections.abc import Callable

import numpy as np

from testkit.cases import troubles
from testkit.cases.troubles import Outcome


def _collect(
    draw: Callable[[int], Outcome], seeds: range, notable: Callable[[Outcome], bool]
) -> list[Outcome]:
    outcomes = []
    for outcome in map(draw, seeds):
        outcomes.append(outcome)
        if notable(outcome):
            said = [warning[:60] for warning in outcome.warnings]
            print(
                f"  {outcome.seed} {outcome.kind} {'+'.join(outcome.troubles)}: error x "
                f"{outcome.error:.3f}, wrong {list(outcome.wrong)}, warnings {said}",
                flush=True,
            )
    return outcomes


def _needless(outcome: Outcome) -> bool:
    """Some are due: for missing views or counts, and for an assumption that no data confirm."""
    due = ("short of complete", "seen from every", "zero or negative readings", "not stated")
    return any(not any(words in warning for words in due) for warning in outcome.warnings)


def no_harm(seeds: range) -> bool:
    outcomes = _collect(
        troubles.clean, seeds, lambda one: bool(one.wrong) or one.error > 1.02 or _needless(one)
    )
    wrong = sum(bool(one.wrong) for one in outcomes)
    needless, rises = sum(map(_needless, outcomes)), [one.error - 1 for one in outcomes]
    assumed = sum("not stated" in " ".join(one.warnings) for one in outcomes)
    print(
        f"{len(seeds)} clean scans: {wrong} with a wrong decision, {needless} with a needless "
        f"warning, {assumed} with an assumption left unconfirmed. The error changes by "
        f"{np.mean(rises):+.2%} on average, and by {max(rises):+.2%} at worst."
    )
    return not wrong and needless <= 0.01 * len(seeds) and max(rises) <= 0.02


def with_troubles(seeds: range) -> bool:
    outcomes = _collect(troubles.troubled, seeds, lambda one: not one.right)
    right, explained = (
        np.mean([getattr(one, n) for one in outcomes]) for n in ("right", "explained")
    )
    mendable = [one.right for one in outcomes if not set(one.troubles) & set(troubles.ONLY_WARNED)]
    print(
        f"{len(seeds)} troubled scans: {right:.1%} right, {explained:.1%} right or with a warning "
        f"of a true cause. Of the {len(mendable)} whose troubles can all be mended, "
        f"{np.mean(mendable):.1%} are right."
    )
    return bool(right >= 0.95 and explained >= 0.99)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["clean", "troubled"])
    parser.add_argument("--scans", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0, help="That of the first scan.")
    options = parser.parse_args()
    study = no_harm if options.study == "clean" else with_troubles
    raise SystemExit(not study(range(options.seed, options.seed + options.scans)))


if __name__ == "__main__":
    main()
