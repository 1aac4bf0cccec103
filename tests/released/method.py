"""A plug-in method that touches every member that the first release offered to one."""

from gridconsensus.algorithms import Algorithm, Identity, Ledger, Number, Record, State, Step, Table, View
from gridconsensus.errors import UnsupportedError


class MeritState(State, Table):
    demand_mw: tuple[Number, ...] = ()
    blocks: tuple[tuple[tuple[Number, Number, Number], ...], ...] = ()
    hops: Number = 0.0

    def columns(self):
        return self.buses, self.stamps, self.demand_mw, self.blocks


class MeritOptions(Record):
    margin: Number = 0.0


class MeritOrder(Algorithm[MeritState]):
    name = "merit-order"
    state_model = MeritState
    options_model = MeritOptions
    private, paced, staggered = False, True, True

    def __init__(self, identity: Identity, options):
        super().__init__(identity, options)
        self.ledger = Ledger(identity, ("demand_mw", "blocks"))
        self.hops, self.heard = 0.0, {}

    @classmethod
    def check_unit(cls, unit):
        if unit.quadratic() is None:
            raise UnsupportedError(f"unit {unit.id} is not quadratic")

    @classmethod
    def check_grid(cls, grid):
        super().check_grid(grid)
        assert grid.buses and grid.neighbours()

    def hear(self, neighbour, state):
        self.heard[neighbour] = state.hops
        return False

    def say(self):
        return {"hops": self.hops}

    def step(self, view: View):
        assert view.meter_lag >= 0 and {view.measured, view.heard_rows} <= {True, False}
        assert set(view.setpoints_mw) == {unit.id for unit in view.units} <= set(view.delivery_factors)
        own = (round(view.demand_mw, 3), tuple((unit.c1, unit.p_min_mw, unit.range_mw) for unit in view.units))
        if self.ledger.own is None or self.ledger.own[2:] != own:
            self.ledger.write(*own)
        if not view.whole or not (rows := self.ledger.of(view.graph.present)):
            return Step()
        assert view.graph.epoch >= 0 and set(view.graph.links_of(self.bus)) == set(view.links)
        self.hops = float(view.graph.eccentricity)
        blocks = sorted(block for _bus, _stamp, _demand, blocks in rows for block in blocks)
        left_mw, outputs, price = sum(row[2] for row in rows) - sum(block[1] for block in blocks), {}, None
        for c1, least_mw, range_mw in blocks:
            outputs[c1] = least_mw + (taken_mw := min(max(left_mw, 0), range_mw))
            left_mw, price = left_mw - taken_mw, c1 + self.options.margin if taken_mw else price
        return Step({unit.id: unit.clip(outputs[unit.c1]) for unit in view.units}, True, False, False, price, left_mw)
