"""One bus's part in projected-gradient: it learns who has units, runs the passes and moves its own estimates."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from gridconsensus.algorithms.base import Algorithm, Step, View, balance_warning
from gridconsensus.algorithms.lockstep import Lockstep, LockstepState
from gridconsensus.algorithms.projected_gradient.averaging import averaging_roots, mix
from gridconsensus.algorithms.projected_gradient.estimate import Estimate
from gridconsensus.algorithms.topology import MOST_BUSES, TOO_LARGE, require_at_most, topology_of
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.fields import LARGEST_NUMBER, Number, Positive, Record
from gridconsensus.grid.model import Grid
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import Table
from gridconsensus.protocol.ledger import Identity, Ledger
from gridconsensus.protocol.precision import decade_of
from gridconsensus.protocol.wire import Names, Stamp

_MOST_BUSES, _MOST_UNITS = 150, 200
_TOTALS = 3
_FULL_PASS_ERROR, _SHORT_PASS_ERROR = 1e-10, 0.1
_ITERATIONS_BETWEEN_FULL_PASSES = 50
_ITERATIONS_TO_HALVE_THE_STEP = 10

Vector = Annotated[tuple[Number, ...], Field(max_length=_MOST_UNITS + _TOTALS)]
"""MW: an entry for each movable unit, in order of bus id, then the demand and the least and most output."""


class UnitsRow(NamedTuple):
    bus: str
    stamp: Stamp
    units: tuple[str, ...]


class GradientState(LockstepState[Vector], Table):
    """The state message of projected-gradient."""

    row_type = UnitsRow
    units: tuple[Names, ...] = ()
    """Each bus's movable units."""

    def columns(self) -> tuple[tuple[object, ...], ...]:
        return self.buses, self.stamps, self.units


class GradientOptions(Record):
    step: Positive | None = None
    """ζ, in MW per unit of price. It is best near the sum of 1 / 2c₂ over the units; by default 100 for
    a few hundred MW, and in proportion for other grids."""
    tolerance: Positive = 1e-6
    """The stop rule's ξ, as a share of the total output."""
    corrected: bool = True
    """False runs the printed rule, with no correction and a shrinking step."""


class ProjectedGradient(Algorithm[GradientState]):
    name = "projected-gradient"
    promise = "equal-costs"
    state_model = GradientState
    options_model = GradientOptions
    options: GradientOptions
    private = True
    ledger: Ledger[UnitsRow]

    def __init__(self, identity: Identity, options: GradientOptions) -> None:
        super().__init__(identity, options)
        self.ledger = Ledger(identity, ("units",), UnitsRow)
        self._lockstep: Lockstep[tuple[float, ...]] = Lockstep(self.bus)
        self._estimates: list[Estimate] = []
        self._full_pass: tuple[float, ...] = ()
        self._short_pass: tuple[float, ...] = ()
        self._roots: list[float] = []
        """What is left of this pass, last step first."""
        self._vector = self._contribution = np.zeros(_TOTALS)
        self._iteration, self._bus_count, self._tolerance_mw = 0, 1, 0.0
        self._step = options.step
        """If it is not given, the first pass of an epoch sets it, the same at every bus."""
        self._restless, self._units_changed = True, False
        self._setpoints_mw: dict[str, float] | None = None
        self._warning: str | None = None

    @classmethod
    def check_grid(cls, grid: Grid) -> None:
        require_at_most(_MOST_BUSES, grid, cls.name, "every iteration averages over the whole graph")
        if (count := sum(unit.range_mw > 0 for unit in grid.units)) > _MOST_UNITS:
            raise UnsupportedError(
                f"{cls.name} takes at most {_MOST_UNITS} movable units, not {count}: every message lists them all"
            )

    def hear(self, neighbour: str, state: GradientState) -> bool:
        return self._lockstep.hear(neighbour, state)

    def say(self) -> dict[str, Any]:
        return self._lockstep.say()

    def step(self, view: View) -> Step:
        movable = [unit for unit in view.units if unit.range_mw > 0]
        ids = tuple(unit.id for unit in movable)
        if (row := self.ledger.own) is None or row.units != ids:
            self.ledger.write(ids)
        if not view.whole:
            return Step()
        epoch = view.graph.epoch + self.ledger.digest(view.graph.present)
        if epoch != self._lockstep.epoch and not self._restart(view, epoch, movable):
            return Step(warning=self._warning)
        for estimate, unit in zip(self._estimates, movable, strict=True):
            if estimate.unit is not unit:
                estimate.unit, self._units_changed = unit, True
        self._restless |= self._has_news(view)
        if (heard := self._lockstep.collect(self._restless)) is not None:
            self._restless = True
            if self._roots:
                # A vector of another length is no peer's honest word, so its link sits this step out.
                fitting = [values for values in heard if len(values) == len(self._vector)]
                self._vector = mix(self._vector, fitting, self._roots.pop())
            if not self._roots:
                self._setpoints_mw = self._iterate(view)
            self._lockstep.advance(self._outgoing())
        steady = not (self._restless or self._lockstep.waiting)
        return Step(self._setpoints_mw, steady, self._lockstep.take_turn_to_speak(), warning=self._warning)

    def _restart(self, view: View, epoch: int, movable: list[Unit]) -> bool:
        """Begin again from the present setpoints; return False if it cannot yet."""
        self._warning = TOO_LARGE if len(view.graph.present) > MOST_BUSES else None
        if (topology := topology_of(view.graph)) is None or (rows := self.ledger.of(topology.links)) is None:
            return False
        if (count := sum(len(row.units) for row in rows)) > _MOST_UNITS:
            self._warning = f"it holds its setpoints, because it sees more than {_MOST_UNITS} movable units"
            return False
        first = sum(len(row.units) for row in rows if row.bus < self.bus)
        self._estimates = [
            Estimate(unit, position, count, view.setpoints_mw[unit.id]) for position, unit in enumerate(movable, first)
        ]
        self._bus_count, self._iteration, self._restless = len(topology), 0, True
        self._setpoints_mw, self._step = None, self.options.step
        self._full_pass = averaging_roots(topology.eigenvalues, _FULL_PASS_ERROR)
        # Buses without units dilute the mean, and scaling it back up scales its error too.
        share = min(max(count, 1) / len(topology), 1.0)
        self._short_pass = averaging_roots(topology.eigenvalues, _SHORT_PASS_ERROR * share)
        self._begin_pass(view, count)
        self._lockstep.restart(epoch, topology.links[self.bus], self._outgoing())
        return True

    def _iterate(self, view: View) -> dict[str, float]:
        """Use a finished pass, and begin the next."""
        totals = self._bus_count * self._vector
        count = len(totals) - _TOTALS
        mean_mw = totals[:count] / max(count, 1)
        wanted_mw, least_mw, most_mw = totals[count:].tolist()
        demand_mw = min(max(wanted_mw, least_mw), most_mw)
        size_mw = max(abs(wanted_mw), float(np.abs(mean_mw).sum()))
        self._tolerance_mw = self.options.tolerance * size_mw
        if self._step is None and size_mw:
            self._step = 100 * decade_of(size_mw)
        self._warning = balance_warning(wanted_mw - demand_mw) if abs(wanted_mw - demand_mw) > 1e-3 * size_mw else None
        for estimate in self._estimates:
            if self.options.corrected:
                estimate.improve(mean_mw, demand_mw, self._step or 0.0, first=self._iteration == 0)
            else:
                step = (self._step or 0.0) / (1 + self._iteration / _ITERATIONS_TO_HALVE_THE_STEP)
                estimate.improve_as_printed(mean_mw, demand_mw, step)
        self._restless = self._has_news(view) or any(e.change_mw > self._tolerance_mw for e in self._estimates)
        self._iteration += 1
        self._begin_pass(view, count)
        return {estimate.unit.id: float(mean_mw[estimate.position]) for estimate in self._estimates}

    def _begin_pass(self, view: View, count: int) -> None:
        contribution = np.zeros(count + _TOTALS)
        contribution[count] = _net_demand_mw(view)
        for estimate in self._estimates:
            contribution[:count] += estimate.shared_mw
            contribution[-2:] += estimate.unit.p_min_mw, estimate.unit.p_max_mw
        # A short pass carries on from the last one and spreads only the change, so its error fades as the estimates
        # settle. Now and then a full pass starts afresh, and forgets anything that was ever misheard.
        afresh = self._iteration % _ITERATIONS_BETWEEN_FULL_PASSES <= 1 or self._short_pass == self._full_pass
        self._vector = contribution if afresh else self._vector + contribution - self._contribution
        self._contribution, self._units_changed = contribution, False
        self._roots = list(reversed(self._full_pass if afresh else self._short_pass))

    def _has_news(self, view: View) -> bool:
        change_mw = abs(_net_demand_mw(view) - self._contribution[-_TOTALS])
        return self._units_changed or bool(change_mw > self._tolerance_mw / self._bus_count)

    def _outgoing(self) -> tuple[float, ...]:
        self._vector = np.minimum(np.maximum(self._vector, -LARGEST_NUMBER), LARGEST_NUMBER)
        return tuple(self._vector.tolist())


def _net_demand_mw(view: View) -> float:
    return view.demand_mw - sum(unit.p_min_mw for unit in view.units if unit.range_mw == 0)
