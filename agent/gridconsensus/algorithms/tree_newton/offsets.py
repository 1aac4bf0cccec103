"""The closed loop. Line data are never exact, so each figure that a limit or the balance rests on has an *offset*:
what its meter reads, less what the model said. The next search adds the offsets. At rest the model then agrees with the
meters, so that balance and limits hold, and only the cost feels the error. Where there is no meter, the offset is 0.

    "flow"      into a line, at each end      shifts its rating
    "voltage"   at the bus                    shifts its bounds
    "loss"      in a line: both ends' flows   is drawn at the bus
    "reactive"  from units that hold voltage  is drawn at the bus, which shifts their limits

None of them is in the equations of a line, so none can pile up: each is read anew against a model that stays whole.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from gridconsensus.algorithms.tree_newton.outline import Branch
from gridconsensus.algorithms.tree_newton.search import Search
from gridconsensus.grid.opf.answer import Answer
from gridconsensus.grid.opf.flows import VOLTAGE
from gridconsensus.grid.opf.problem import has_bounds
from gridconsensus.grid.opf.program import Name
from gridconsensus.protocol.bus_messages import LineMeter, Measurement
from gridconsensus.protocol.filtering import Noise, RunningMean

EndFlow = tuple[float, float | None]

VOLTAGE_BAND_PU = 1e-4
_RATING_BAND, _LOSS_BAND, _REACTIVE_BAND = 2e-4, 1e-4, 3e-5
"""Smaller changes are no news: as shares of a rating, of a bus's mean load, and of the grid's size."""
_NEAR = 10
"""An offset matters within this many bands of a limit."""
_SIGNIFICANT = 4.0
"""In standard errors. A smaller offset is taken for noise, and counts as 0."""
_SKEW = 0.01
"""A line's ends are never read at the same instant, so their sum is in doubt by at least this share of the flow."""
_MOST_LOSS_ERROR = 0.75
"""As a share of the model's loss. More is a fault of the meters."""


class Gauge:
    """One meter's difference from what was expected of it, as far as its noise lets that be told."""

    def __init__(self) -> None:
        self._noise, self._difference = Noise(), RunningMean(0.0)

    @property
    def value(self) -> float:
        mean = self._difference.mean
        return mean if abs(mean) > _SIGNIFICANT * self._difference.error else 0.0

    @property
    def error(self) -> float:
        return self._difference.error if self.value else 0.0

    def take(self, reading: float, expected: float, exact: bool, least_doubt: float = 0.0) -> None:
        if not exact:
            self._noise.take(reading)
        self._difference.take(reading - expected, 0.0 if exact else max(self._noise.doubt, least_doubt))


class _Sample(NamedTuple):
    name: Name
    reading: tuple[float | None, float | None]
    """Its real and imaginary part, where metered."""
    modelled: complex
    band: float
    least_doubt: float = 0.0


class Offsets:
    def __init__(self) -> None:
        self.in_force: Mapping[Name, complex] = {}
        self._gauges: dict[Name, tuple[Gauge, Gauge]] = defaultdict(lambda: (Gauge(), Gauge()))
        self._samples: dict[Name, _Sample] = {}
        """The last of each, against the optimum in force."""

    def adopt(self) -> None:
        self.in_force = {**self.in_force, **{name: self._proposed(name) for name in self._samples}}

    def forget_samples(self) -> None:
        self._samples = {}

    def read(
        self,
        optimum: Search,
        answer: Answer,
        meter: Measurement,
        v_pu: float | None,
        lines: Mapping[Branch, LineMeter | None],
        far_flows: Mapping[str, Mapping[str, EndFlow]],
        exact: bool,
    ) -> None:
        self._samples = {}
        for sample in (*_at_bus(optimum, answer, meter, v_pu), *_in_lines(optimum, lines, far_flows)):
            self._samples[sample.name] = sample
            modelled = sample.modelled.real, sample.modelled.imag
            for gauge, reading, expected in zip(self._gauges[sample.name], sample.reading, modelled, strict=True):
                if reading is not None:
                    gauge.take(reading, expected, exact, sample.least_doubt)

    def is_off(self, optimum: Search, answer: Answer, leeway: float) -> bool:
        """Whether new offsets would change the dispatch."""
        for name, sample in self._samples.items():
            old, new = self.in_force.get(name, 0j), self._proposed(name)
            doubt = sum(gauge.error for gauge in self._gauges[name])
            if abs(new - old) > leeway * sample.band + doubt:
                headroom = min(_headroom(optimum, answer, name, sample.modelled + offset) for offset in (old, new))
                if headroom < _NEAR * sample.band:
                    return True
        return False

    def _proposed(self, name: Name) -> complex:
        offset = complex(*(gauge.value for gauge in self._gauges[name]))
        if name[0] == "loss":
            most_mw = _MOST_LOSS_ERROR * abs(self._samples[name].modelled)
            return min(max(offset.real, -most_mw), most_mw)
        return offset


def _at_bus(optimum: Search, answer: Answer, meter: Measurement, v_pu: float | None) -> Iterator[_Sample]:
    part = optimum.posed.part
    bus, holders = part.buses[0], [unit.id for unit in part.units if unit.id in answer.v_pu]
    if v_pu is not None and has_bounds(bus):
        yield _Sample(("voltage", bus.id, 0), (v_pu, None), optimum.iterate.at_buses[0, VOLTAGE], VOLTAGE_BAND_PU)
    readings = [q_mvar for unit in holders if unit in meter.units and (q_mvar := meter.units[unit].q_mvar) is not None]
    if holders and len(readings) == len(holders):
        name = "reactive", bus.id, 0
        modelled = 1j * sum(answer.q_mvar[unit] for unit in holders) - part.offsets.get(name, 0j)
        yield _Sample(name, (None, sum(readings)), modelled, _REACTIVE_BAND * optimum.scale.size_mw)


def _in_lines(
    optimum: Search, lines: Mapping[Branch, LineMeter | None], far_flows: Mapping[str, Mapping[str, EndFlow]]
) -> Iterator[_Sample]:
    mw, ends = optimum.scale.power_mw, optimum.iterate.program.end_numbers
    for branch, meter in lines.items():
        if branch.line is None or (branch.id, 0) not in ends:
            continue
        near, far = meter and (meter.flow_mw, meter.flow_mvar), far_flows.get(branch.to, {}).get(branch.id)
        modelled = [optimum.end_powers_mva[ends[branch.id, side]] for side in (0, 1)]
        for side, reading in ((branch.side, near), (1 - branch.side, far)):
            if reading and branch.line.rating_mva:
                yield _Sample(("flow", branch.id, side), reading, modelled[side], _RATING_BAND * branch.line.rating_mva)
        if near and far:
            loss = near[0] + far[0], None
            yield _Sample(("loss", branch.id, 0), loss, sum(modelled).real, _LOSS_BAND * mw, _SKEW * abs(near[0]))


def _headroom(optimum: Search, answer: Answer, name: Name, value: complex) -> float:
    """How far this value of a figure is inside the limits that the dispatch respects. The balance has none."""
    part, (kind, which, _) = optimum.posed.part, name
    kinds, bus = part.limits.kinds if part.limits else (), part.buses[0]
    if kind == "flow":
        rating_mva = next(line.rating_mva for line in part.lines if line.id == which)
        return rating_mva - abs(value) if rating_mva and "lines" in kinds else math.inf
    if kind == "voltage":
        is_bounded = part.reactive if bus.id in part.held_pu else "voltages" in kinds
        return (
            min(value.real - (bus.v_min_pu or 0.0), (bus.v_max_pu or math.inf) - value.real) if is_bounded else math.inf
        )
    if kind == "reactive":
        ranges = [unit.reactive_range_mvar(answer.p_mw[unit.id]) for unit in part.units if unit.id in answer.v_pu]
        least, most = map(sum, zip(*ranges, strict=True))
        return float(min(value.imag - least, most - value.imag))
    return 0.0
