"""A method of your own: every unit runs at the same share of its range. It balances the grid and ignores cost.

From this folder: gridconsensus simulate demo --algorithm my_algorithm:EqualShares
"""

from gridconsensus.algorithms import Algorithm, Identity, Ledger, Number, Record, State, Step, Table, View


class SharesState(State, Table):
    """The message: a table with a row for each bus, validated on arrival."""

    needed_mw: tuple[Number, ...] = ()
    range_mw: tuple[Number, ...] = ()

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.needed_mw, self.range_mw


class EqualShares(Algorithm[SharesState]):
    name = "equal-shares"
    state_model = SharesState
    ledger: Ledger

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        # Each bus writes its own row, and the runtime gossips the rows between neighbours.
        self.ledger = Ledger(identity, ("needed_mw", "range_mw"))

    def step(self, view: View) -> Step:
        needed_mw = round(view.demand_mw - sum(unit.p_min_mw for unit in view.units), 4)
        own = (needed_mw, sum((unit.range_mw for unit in view.units), 0.0))
        if self.ledger.own is None or self.ledger.own[2:] != own:
            self.ledger.write(*own)
        rows = self.ledger.of(view.graph.present)  # each is (bus, stamp, needed_mw, range_mw)
        if not rows or (range_mw := sum(row[3] for row in rows)) <= 0:
            return Step()
        share = sum(row[2] for row in rows) / range_mw
        return Step({unit.id: unit.p_min_mw + share * unit.range_mw for unit in view.units})
