from testkit.fuzz.files import fuzz
from testkit.fuzz.seeds import SEEDS


def test_altered_files_give_data_or_a_refusal_from_every_reader():
    tallies = dict(fuzz(cases=8))
    assert tallies.keys() == SEEDS.keys()
    assert [fault for tally in tallies.values() for fault in tally.faults] == []
    assert sum(tally.counts["refused"] for tally in tallies.values()) > len(SEEDS)
