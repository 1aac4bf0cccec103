"""The closed loop. Line data are never exact, so each figure that a limit or the balance rests on has an *offset*:
what its meter reads, less what the model said. The next search adds the offsets. At rest the model then agrees with the
meters, so that balance and limits hold, and only the cost feels the error. Where there is no meter, the offset is 0.

    "flow"      into a line, at each end      shifts its rating
    "voltage"   at a bus that holds none      shifts its bounds
    "loss"      in a line: both ends' flows   is drawn at the bus
    "reactive"  from units that hold voltage  is drawn at the bus, which shifts their limits

None of them is in the equations of a line, so none can pile up: each is read anew against a model that stays whole.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from gridconsensus.algorithms.tree_newton.messages import Standing
from gridconsensus.algorithms.tree_newton.outline import Branch
from gridconsensus.algorithms.tree_newton.search import Optimum, Search
from gridconsensus.grid.opf.flows import VOLTAGE
from gridconsensus.grid.opf.problem import has_bounds
from gridconsensus.grid.opf.program import Name
from gridconsensus.protocol.bus_messages import LineMeter, Measurement
from gridconsensus.protocol.filtering import Noise, RunningMean

EndFlow = tuple[float, float | None]

VOLTAGE_BAND_PU = 1e-4
_RATING_BAND, _LOSS_BAND, _REACTIVE_BAND = 1e-4, 1e-4, 3e-5
"""Smaller changes are no news: as shares of a rating, of a bus's mean load, and of the grid's size."""
_NEAR = 10
"""An offset matters within this many bands of a limit."""
_SIGNIFICANT = 4.0
"""In standard errors. A smaller offset is taken for noise, and counts as 0."""
_SKEW = 0.01
"""A line's ends are never read at the same instant, so their sum is in doubt by at least this share of the flow."""
_AT_A_LIMIT = 0.03
"""Of a reactive output: the most that its meter may be off."""
_MOST_GUESSED = 0.1
"""Of a reactive range. More corrects a large error in fewer searches, and overshoots a small one further."""
_MOST_LOSS_ERROR = 0.75
"""As a share of the model's loss. From meters that have errors, more is one of those."""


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
    headroom: Callable[[complex], float]
    """How far a value of it is inside its limits. The balance has none."""
    least_doubt: float = 0.0


class Offsets:
    def __init__(self) -> None:
        self.in_force: Mapping[Name, complex] = {}
        self._gauges: dict[Name, tuple[Gauge, Gauge]] = defaultdict(lambda: (Gauge(), Gauge()))
        self._samples: dict[Name, _Sample] = {}
        """The last of each, against the optimum in force."""
        self._moves_mvar: dict[Name, float] = {}
        """What the reactive ones were last asked to change by."""

    def read(
        self,
        optimum: Optimum,
        meter: Measurement,
        v_pu: float | None,
        lines: Mapping[Branch, LineMeter | None],
        far_flows: Mapping[str, Mapping[str, EndFlow]],
        exact: bool,
    ) -> None:
        self._samples = {}
        for sample in (*_at_bus(optimum, meter, v_pu), *_in_lines(optimum.search, v_pu, lines, far_flows)):
            self._samples[sample.name] = sample
            modelled = sample.modelled.real, sample.modelled.imag
            for gauge, reading, expected in zip(self._gauges[sample.name], sample.reading, modelled, strict=True):
                if reading is not None:
                    gauge.take(reading, expected, exact, sample.least_doubt)

    def forget_samples(self) -> None:
        self._samples = {}

    def adopt(self, standing: Standing) -> None:
        """What it would take to hold a voltage is a guess that can swing, so where it turns back it goes halfway."""
        offsets, last_moves, self._moves_mvar = dict(self.in_force), self._moves_mvar, {}
        for name, new in self._proposed(standing).items():
            if name[0] == "reactive":
                self._moves_mvar[name] = move_mvar = (new - offsets.get(name, 0j)).imag
                if standing.corrections > 1 and move_mvar * last_moves.get(name, 0.0) < 0:
                    new -= 0.5j * move_mvar
            offsets[name] = new
        self.in_force = offsets

    def is_off(self, standing: Standing) -> bool:
        """Whether new offsets would change the dispatch."""
        for name, new in self._proposed(standing).items():
            sample, old = self._samples[name], self.in_force.get(name, 0j)
            is_news = abs(new - old) > standing.leeway * sample.band + sum(gauge.error for gauge in self._gauges[name])
            if (
                is_news
                and min(sample.headroom(sample.modelled + offset) for offset in (old, new)) < _NEAR * sample.band
            ):
                return True
        return False

    def _proposed(self, standing: Standing) -> dict[Name, complex]:
        proposed: dict[Name, complex] = {}
        for name, sample in self._samples.items():
            active, reactive = self._gauges[name]
            if name[0] == "loss":
                most_mw = _MOST_LOSS_ERROR * abs(sample.modelled) if active.error else math.inf
                proposed[name] = min(max(active.value, -most_mw), most_mw)
            elif standing.is_strained:  # the grid cannot be where the model is, so a difference is no error of the data
                proposed[name] = 0j
            elif standing.leeway == 1 and not standing.is_underway:
                proposed[name] = complex(active.value, reactive.value)
        return proposed


def is_at_reactive_limit(q_mvar: float, least_mvar: float, most_mvar: float) -> bool:
    """If so, the unit may have let go of its voltage."""
    return _between(least_mvar, most_mvar, q_mvar) <= _AT_A_LIMIT * abs(q_mvar) + 1e-9


def _at_bus(optimum: Optimum, meter: Measurement, v_pu: float | None) -> Iterator[_Sample]:
    search, answer = optimum
    part = search.posed.part
    bus, modelled_pu = part.buses[0], float(search.iterate.at_buses[0, VOLTAGE])
    if v_pu is not None and bus.id not in part.held_pu and has_bounds(bus) and part.respects("voltages"):
        inside = partial(_between, bus.v_min_pu or 0.0, bus.v_max_pu or math.inf)
        yield _Sample(("voltage", bus.id, 0), (v_pu, None), modelled_pu, VOLTAGE_BAND_PU, lambda v: inside(v.real))

    holders = [unit for unit in part.units if unit.id in answer.v_pu]
    readings = [
        q_mvar for unit in holders if unit.id in meter.units and (q_mvar := meter.units[unit.id].q_mvar) is not None
    ]
    if not holders or len(readings) < len(holders):
        return
    ranges = [unit.reactive_range_mvar(answer.p_mw[unit.id]) for unit in holders]
    (least, most), needed_mvar = map(math.fsum, zip(*ranges, strict=True)), sum(readings)
    if v_pu is not None and is_at_reactive_limit(needed_mvar, least, most):
        # The model is to learn what it would have taken to hold on. That guess need only lead back to holding.
        reach_mvar = _MOST_GUESSED * min(most - least, search.scale.size_mw)
        needed_mvar += min(max(search.posed.outline.stiffness_mva * (modelled_pu - v_pu), -reach_mvar), reach_mvar)
    name, band_mvar = ("reactive", bus.id, 0), _REACTIVE_BAND * search.scale.size_mw
    modelled = 1j * sum(answer.q_mvar[unit.id] for unit in holders) - part.offsets.get(name, 0j)
    yield _Sample(name, (None, needed_mvar), modelled, band_mvar, lambda q: _between(least, most, q.imag))


def _in_lines(
    search: Search,
    v_pu: float | None,
    lines: Mapping[Branch, LineMeter | None],
    far_flows: Mapping[str, Mapping[str, EndFlow]],
) -> Iterator[_Sample]:
    ends, loss_band_mw = search.iterate.program.end_numbers, _LOSS_BAND * search.scale.power_mw
    for branch, meter in lines.items():
        if branch.line is None or (branch.id, 0) not in ends:
            continue
        near, far = meter and (meter.flow_mw, meter.flow_mvar), far_flows.get(branch.to, {}).get(branch.id)
        modelled = [search.end_powers_mva[ends[branch.id, side]] for side in (0, 1)]
        for side, reading in ((branch.side, near), (1 - branch.side, far)):
            if reading and (rating_mva := branch.line.rating_mva) and search.posed.part.respects("lines"):
                name = "flow", branch.id, side
                yield _Sample(name, reading, modelled[side], _RATING_BAND * rating_mva, partial(_within, rating_mva))
        if near and branch.to in search.posed.part.absent:  # the figure that the absent bus's load rests on
            sent_mva, base_mva = complex(near[0], near[1] or 0.0), search.posed.part.base_mva
            far = (
                branch.far_end(v_pu or search.posed.outline.v_pu, sent_mva, base_mva, search.scale.size_mw)[1].real,
                None,
            )
        if near and far:
            loss, doubt_mw = (near[0] + far[0], None), _SKEW * abs(near[0])
            yield _Sample(("loss", branch.id, 0), loss, sum(modelled).real, loss_band_mw, lambda _: 0.0, doubt_mw)


def _between(least: float, most: float, value: float) -> float:
    return min(value - least, most - value)


def _within(rating_mva: float, flow_mva: complex) -> float:
    return rating_mva - abs(flow_mva)
