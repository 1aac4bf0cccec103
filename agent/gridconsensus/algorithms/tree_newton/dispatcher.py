"""A bus between searches: the optimum in force, its units' targets, and whether the grid still fits them."""

from gridconsensus.algorithms.base import View
from gridconsensus.algorithms.tree_newton.messages import Balance, Call, Findings, Standing
from gridconsensus.algorithms.tree_newton.offsets import VOLTAGE_BAND_PU
from gridconsensus.algorithms.tree_newton.outline import Outline
from gridconsensus.algorithms.tree_newton.search import Optimum, Search
from gridconsensus.algorithms.tree_newton.senses import Senses
from gridconsensus.algorithms.waves.messages import Wave
from gridconsensus.grid.opf.answer import Answer
from gridconsensus.grid.opf.survey import Survey
from gridconsensus.protocol.precision import demand_band
from gridconsensus.protocol.wire import sendable, trusted

_TIE_BAND = 3e-5
"""Of the grid's size. It must be more than what a search leaves unbalanced, or each would call for the next."""
_HEARTBEATS_TO_ARRIVE = 60
"""A unit that is off its setpoint for longer is not on its way there."""


class Dispatcher:
    def __init__(self) -> None:
        self.senses = Senses()
        self.optimum: Optimum | None = None
        self.targets_mw: dict[str, float] = {}
        self.moved_at: float | None = None
        """When the units took new targets, until a reading shows their effect."""
        self._settled_in: Wave | None = None
        self._posed: Outline | None = None
        """For the last search, whether or not that converged."""
        self._surveyed: tuple[Outline, Findings, float] | None = None
        """With its demand then."""
        self._arrived_at = 0.0
        """When its units were last where they should be."""

    def follow(self, view: View) -> None:
        self.senses.follow(view)
        if view.measured and not view.meter_lag:
            self.moved_at = None
        targets_mw = self.targets_mw
        if (
            not targets_mw
            or _off_target_mw(view, targets_mw) <= 3 * view.noise * sum(map(abs, targets_mw.values())) + 1e-9
        ):
            self._arrived_at = view.time_s

    def compare(self, view: View) -> None:
        if self.optimum and self.optimum.search.posed.outline is self._posed:
            self.senses.compare(view, self.optimum)

    def findings(self, view: View, standing: Standing) -> Findings:
        self.compare(view)
        outline, posed = self.senses.outline(view, self.optimum), self._posed
        load_mw = outline.load_mva.real + sum(tie.real for tie in outline.ties_mva.values())
        keys = {
            "survey": Survey.of_bus(outline.wiring.bus.id, load_mw, view.units),
            "unheard": outline.unheard(view.links),
            "is_rewired": not (posed and outline.is_wired_as(posed)) or standing.search not in (None, self._settled_in),
            "is_off": self.senses.offsets.is_off(standing),
            "lag_mw": self._lag_mw(view),
            "noise": view.noise,
        }
        if posed:
            keys["change_mw"], keys["tie_change_mw"] = self._changes_mw(view, standing, outline, posed)
        self._surveyed = outline, (found := trusted(Findings, keys)), view.demand_mw
        return found

    def has_news(self, view: View, standing: Standing) -> bool:
        """Since it answered the last survey."""
        if self._surveyed is None:
            return True
        outline, found, demand_mw = self._surveyed
        if any(self._changes_mw(view, standing, self.senses.outline(view, self.optimum), outline)):
            return True
        band_mw = _band_mw(view, standing)
        if standing.search is None:  # units only share the demand
            return abs(view.demand_mw - demand_mw) > band_mw
        # Offsets wait for units that are on their way, so their progress is news.
        return (self.senses.offsets.is_off(standing) and not found.is_off) or self._lag_mw(
            view
        ) < found.lag_mw / 2 - band_mw

    def pose(self, view: View, call: Call) -> Search | None:
        """None if it lacks the optimum to start from."""
        basis, offsets, earlier = call.standing.basis, self.senses.offsets, self.optimum
        if basis is None or self._surveyed is None or (call.start == "warm" and earlier is None):
            return None
        if call.takes_offsets:
            offsets.adopt(call.standing)
        self._posed = outline = self._surveyed[0]
        posed = outline.pose(basis, offsets.in_force)
        if call.start == "warm" and earlier:
            return Search(posed, basis.scale, earlier.search, call.barrier or 0.0)
        return Search(posed, basis.scale)

    def settle(self, view: View, wave: Wave, search: Search) -> dict[str, object]:
        """Return its keys of the sum. λ is the mean nodal price at the units, weighted as their governors share."""
        answer = Answer.of(search.iterate, search.posed.part, search.scale)
        self.optimum, self._settled_in = Optimum(search, answer), wave
        self._aim(view, answer.p_mw)
        size_mw = sum(max(unit.p_max_mw, 0.0) for unit in search.posed.part.units if unit.range_mw)
        prices = size_mw * answer.prices[search.posed.part.buses[0].id], size_mw
        return {"prices": prices, "is_strained": answer.is_strained}

    def share(self, view: View, share: float) -> None:
        ends_mw = {unit.id: unit.p_max_mw if share > 0 else unit.p_min_mw for unit in view.units}
        self._aim(view, {name: p_mw + abs(share) * (ends_mw[name] - p_mw) for name, p_mw in view.setpoints_mw.items()})

    def _aim(self, view: View, targets_mw: dict[str, float]) -> None:
        self.targets_mw, self.moved_at = targets_mw, view.time_s if targets_mw else None
        self.senses.note_move()

    def _lag_mw(self, view: View) -> float:
        is_on_its_way = view.time_s < self._arrived_at + _HEARTBEATS_TO_ARRIVE * view.timing.heartbeat_s
        return _off_target_mw(view, self.targets_mw) if is_on_its_way and self._arrived_at < view.time_s else 0.0

    def _changes_mw(self, view: View, standing: Standing, now: Outline, before: Outline) -> tuple[float, float]:
        band_mw, absent = _band_mw(view, standing), standing.basis.absent if standing.basis else ()
        tie_band_mw = max(band_mw, standing.leeway * _TIE_BAND * standing.size_mw)
        change_mw = now.change_mw(before, band_mw, VOLTAGE_BAND_PU, self.targets_mw)
        return change_mw, now.tie_change_mw(before, absent, tie_band_mw)


def balance_of(view: View) -> Balance:
    least_mw, most_mw = sum([unit.p_min_mw for unit in view.units]), sum([unit.p_max_mw for unit in view.units])
    return Balance._make(map(sendable, (view.demand_mw, sum(view.setpoints_mw.values()), least_mw, most_mw)))


def _band_mw(view: View, standing: Standing) -> float:
    return demand_band(standing.buses or 1, view.noise) * standing.size_mw


def _off_target_mw(view: View, targets_mw: dict[str, float]) -> float:
    meters = view.meter.units if view.meter else {}
    running = (unit.id for unit in view.units if unit.id in targets_mw and unit.id in meters)
    return sum(abs(meters[unit].p_mw - (meters[unit].governor_mw or 0.0) - targets_mw[unit]) for unit in running)
