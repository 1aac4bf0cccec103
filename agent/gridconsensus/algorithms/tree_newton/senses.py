"""A bus's meters as tree-newton uses them: to outline the problem, and to hold the last optimum against the grid."""

from collections import defaultdict
from collections.abc import Mapping

from gridconsensus.algorithms.base import View
from gridconsensus.algorithms.tree_newton.offsets import EndFlow, Gauge, Offsets, is_at_reactive_limit
from gridconsensus.algorithms.tree_newton.outline import Branch, Outline, closed_lines
from gridconsensus.algorithms.tree_newton.search import Optimum
from gridconsensus.grid.opf.flows import VOLTAGE
from gridconsensus.grid.opf.problem import has_bounds
from gridconsensus.protocol.bus_messages import LineMeter, Measurement
from gridconsensus.protocol.filtering import Signal


class Senses:
    def __init__(self) -> None:
        self.offsets = Offsets()
        self.flows: dict[str, EndFlow] | None = None
        """What it has metered since the units last moved, in the lines that its neighbours answer for."""
        self._far_flows: dict[str, Mapping[str, EndFlow]] = {}
        self._lines: dict[Branch, LineMeter | None] = {}
        self._last: tuple[object, ...] = (None, None, None)
        self._is_unread = False
        """A reading has come since the units last moved, and has not been held against the optimum."""
        self._supply, self._voltage = Gauge(), Signal()
        self._ties: dict[str, tuple[Signal, Signal]] = defaultdict(lambda: (Signal(), Signal()))

    def hear(self, neighbour: str, flows: Mapping[str, EndFlow] | None) -> bool:
        """Return whether it is news."""
        known, self._far_flows[neighbour] = self._far_flows.get(neighbour), flows or {}
        return bool(flows) and flows != known

    def follow(self, view: View) -> None:
        """Filters need every reading."""
        wiring, meter, network = now = view.wiring, view.meter, view.network
        assert wiring and meter and network
        if all(new is old for new, old in zip(now, self._last, strict=True)):
            return
        self._last, self._is_unread, self._lines = now, True, closed_lines(wiring, network.lines)
        if v_pu := _v_pu(meter, network):
            self._voltage.take(v_pu, meter.exact)
            if (held_pu := _held_pu(view)) and not _may_have_let_go(view):
                self._supply.take(v_pu, held_pu, meter.exact)
        for branch, line in self._lines.items():
            if line and branch.to not in view.links:
                for signal, reading in zip(self._ties[branch.id], (line.flow_mw, line.flow_mvar or 0.0), strict=True):
                    signal.take(reading, network.exact)
            else:
                self._ties.pop(branch.id, None)

    def outline(self, view: View, optimum: Optimum | None) -> Outline:
        assert view.wiring
        held_pu = _held_pu(view)
        if held_pu and not (view.wiring.reactive and has_bounds(view.wiring.bus)):
            held_pu += self._supply.value  # a supply's voltage is what its meter says
        ties = {b.id: self._tie_mva(b, line, optimum) for b, line in self._lines.items() if b.to not in view.links}
        modelled_pu = float(optimum.search.iterate.at_buses[0, VOLTAGE]) if optimum else 1.0
        v_pu = self._voltage.value or held_pu or modelled_pu
        return Outline(view.wiring, tuple(self._lines), view.units, view.load_mva, held_pu, ties, v_pu)

    def note_move(self) -> None:
        self.flows, self._is_unread = None, False
        self.offsets.forget_samples()

    def compare(self, view: View, optimum: Optimum) -> None:
        """An exact reading holds until the next; any other counts once."""
        meter, network = view.meter, view.network
        assert meter and network
        exact = meter.exact and network.exact
        if not (exact or self._is_unread):
            return
        # With no power flow the plant has no voltages, and its flows are a rough guess.
        is_guess = network.exact and network.v_pu is None
        lines = {} if is_guess else self._lines
        self.flows = {b.id: (line.flow_mw, line.flow_mvar) for b, line in lines.items() if line and b.side} or None
        far_flows = {bus: flows for bus, flows in self._far_flows.items() if bus in view.links}
        self.offsets.read(optimum, meter, _v_pu(meter, network), lines, far_flows, exact)
        self._is_unread = False

    def _tie_mva(self, branch: Branch, meter: LineMeter | None, optimum: Optimum | None) -> complex:
        """With no meter, it is what the model last said."""
        if branch.id in self._ties:
            return complex(*(signal.value for signal in self._ties[branch.id]))
        if meter:
            return complex(meter.flow_mw, meter.flow_mvar or 0.0)
        return optimum.search.sent_mva(branch) if optimum else 0j


def _v_pu(meter: Measurement, network: Measurement) -> float | None:
    return meter.v_pu or network.v_pu


def _held_pu(view: View) -> float | None:
    """Of several units, the last has its way."""
    return next((unit.v_pu for unit in reversed(view.units) if unit.v_pu), None)


def _may_have_let_go(view: View) -> bool:
    assert view.wiring and view.meter
    meters = view.meter.units
    return view.wiring.reactive and any(
        is_at_reactive_limit(meter.q_mvar, *unit.reactive_range_mvar(meter.p_mw))
        for unit in view.units
        if unit.v_pu and (meter := meters.get(unit.id)) and meter.q_mvar is not None
    )
