"""Tables that are sent as changes."""

from random import Random

import pytest

from gridconsensus.protocol.ledger import Identity, Ledger


def ledger_of(bus, *rows):
    ledger = Ledger(Identity(bus, 1), ("value",))
    ledger.merge(ledger.newer(rows), relay=True)
    return ledger


class TestLedger:
    @pytest.mark.parametrize("seed", range(5))
    def test_the_newest_row_wins_in_any_order_and_what_is_owed_is_what_is_held(self, seed):
        random, ledger = Random(seed), ledger_of("a")
        rows = [(bus, (life, count), f"{life}.{count}") for bus in "bc" for life in (1, 2) for count in (1, 9)] * 2
        for row in random.sample(rows, len(rows)):
            before = dict(ledger.rows)
            ledger.merge(ledger.newer([row]), relay=True)
            assert all(ledger.rows[bus][1] >= old[1] for bus, old in before.items())
            assert ledger.unsent.items() <= ledger.rows.items()
        assert ledger.rows == {bus: (bus, (2, 9), "2.9") for bus in "bc"}

    def test_a_row_of_its_own_from_elsewhere_is_outlived_and_not_believed(self):
        ledger = ledger_of("a")
        ledger.write("mine")
        ledger.merge(ledger.newer([("a", (7, 50), "forged")]), relay=False)
        assert ledger.unsent == ledger.rows == {"a": ("a", (8, 2), "mine")}

    def test_a_gap_is_filled_with_its_own_rows_and_a_long_one_with_all(self):
        ledger = ledger_of("a")
        for counter in range(1, 41):
            ledger.merge({str(counter): (str(counter), (1, 1), 0)}, relay=True)
            ledger.close_batch(counter)
        assert ledger.table_since(40) == {}
        assert ledger.table_since(37)["buses"] == ("38", "39", "40")
        for since in range(40):
            assert set(ledger.table_since(since)["buses"]) >= {str(counter) for counter in range(since + 1, 41)}

    def test_rows_are_given_only_when_all_that_are_asked_for_have_come(self):
        ledger = ledger_of("a", ("b", (1, 1), 2), ("c", (1, 1), 3))
        assert [row[2] for row in ledger.of({"c": 0})] == [3]
        assert ledger.of({"b": 0, "d": 0}) is None

    def test_the_checksum_tells_opposite_lags_apart_where_the_digest_cannot(self):
        one = ledger_of("a", ("b", (1, 5), 0), ("c", (1, 4), 0))
        other = ledger_of("d", ("b", (1, 4), 0), ("c", (1, 5), 0))
        alike = ledger_of("d", ("c", (1, 4), 0), ("b", (1, 5), 0), ("absent", (1, 9), 0))
        assert one.digest("bc") == other.digest("bc")
        assert other.checksum("", "bc") != one.checksum("", "bc") == alike.checksum("", "cb")
