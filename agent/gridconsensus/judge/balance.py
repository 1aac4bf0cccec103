"""The course of the balance through one phase, and how exactly it can be judged with the meters at hand."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from gridconsensus.grid.outcome import BALANCE_TOLERANCE
from gridconsensus.grid.sizes import power_text
from gridconsensus.judge.criteria import Criteria
from gridconsensus.judge.evidence import IslandBalance, Totals

_COST_TOLERANCE = 1e-4
_LEAST_ISLAND = 1e-5
"""Of the grid's demand. An island with less, or none, is judged as if it had this much."""
_TOLERANCE_PER_NOISE = 0.3
"""What is left of a meter's noise after ten readings. Less makes a noisy phase last longer."""


def cost_tolerance(balance_tolerance: float) -> float:
    """As a share of the cost. It widens with the tolerance on the balance."""
    return _COST_TOLERANCE * max(balance_tolerance / BALANCE_TOLERANCE, 1.0)


class _Sample(NamedTuple):
    time_s: float
    imbalance_mw: float
    mismatch_mw: float
    cost: float


class Balance:
    def __init__(self, criteria: Criteria) -> None:
        self._external_noise_mw = 0.0
        self.peak_mw = 0.0
        self._criteria = criteria
        self._samples: deque[_Sample] = deque(maxlen=criteria.most_samples)
        self._last_moved_mw: Mapping[str, float] = {}

    @property
    def is_noisy(self) -> bool:
        return bool(self._criteria.meters.noise or self._criteria.meters.resolution_mw or self._external_noise_mw)

    @property
    def _rounding_mw(self) -> float:
        return self._criteria.meters.resolution_mw * math.sqrt(self._criteria.meter_count) / 2

    def imbalance_mw(self, totals: Totals) -> float:
        """The grid's, or more if an island is further off for its own demand: as if the whole were that far off."""
        return max([totals.imbalance_mw, *(self._scaled_up_mw(island, totals) for island in totals.islands)])

    def mismatch_text(self, totals: Totals) -> str:
        if worst := max(totals.islands, key=lambda island: self._scaled_up_mw(island, totals), default=None):
            return f"{power_text(worst.mismatch_mw)} of mismatch in {worst.name}"
        return f"{power_text(totals.mismatch_mw)} of mismatch"

    def _scaled_up_mw(self, island: IslandBalance, totals: Totals) -> float:
        """What meters cannot resolve is no smaller in a small island."""
        unresolved_mw = self._rounding_mw + _TOLERANCE_PER_NOISE * self._external_noise_mw
        share = max(island.served_mw / totals.served_mw, _LEAST_ISLAND)
        return (abs(island.mismatch_mw) - unresolved_mw) / share + unresolved_mw

    def tolerance(self, totals: Totals) -> float:
        """As a share of demand. Rounding does not average out, and nothing excuses a bias."""
        criteria = self._criteria
        noise = max(criteria.meters.noise, self._external_noise_mw / totals.served_mw)
        return criteria.balance_tolerance or max(
            BALANCE_TOLERANCE, _TOLERANCE_PER_NOISE * noise + self._rounding_mw / totals.served_mw
        )

    def least_change_mw(self, totals: Totals) -> float:
        """Less than this is a better mean of the same readings, a trim or the tail of a lag."""
        return (3 if self.is_noisy else 0.02) * self.tolerance(totals) * totals.served_mw

    def note_noise(self, of_real_meters_mw: float) -> None:
        self._external_noise_mw = of_real_meters_mw

    def restart(self) -> None:
        self.peak_mw, self._last_moved_mw = 0.0, {}
        self._samples.clear()

    def note(self, time_s: float, totals: Totals) -> None:
        self._samples.append(_Sample(time_s, self.imbalance_mw(totals), totals.mismatch_mw, totals.cost))
        self.peak_mw = max(self.peak_mw, totals.imbalance_mw)

    def note_outputs(self, totals: Totals, outputs_mw: Mapping[str, float], share: float) -> bool:
        """Return whether they have moved by this share of the least change since that was last so."""
        moved_mw = sum(abs(p_mw - self._last_moved_mw.get(name, math.inf)) for name, p_mw in outputs_mw.items())
        if moved := moved_mw > share * self.least_change_mw(totals):
            self._last_moved_mw = dict(outputs_mw)
        return moved

    def mean_mw(self, time_s: float, span_s: float) -> float:
        """Of the imbalance, up to this time."""
        total, until_s = 0.0, time_s
        for sample in reversed(self._samples):
            since_s = max(sample.time_s, time_s - span_s)
            total, until_s = total + sample.imbalance_mw * (until_s - since_s), since_s
            if since_s > sample.time_s:
                break
        return total / (time_s - until_s) if until_s < time_s else self._samples[-1].imbalance_mw

    def settled_at(self, start_s: float, final: Totals, price: float) -> float:
        """From when the mismatch, and the cost with the mismatch priced in, stayed near their final values."""
        value, tolerance = final.cost + price * final.mismatch_mw, self.tolerance(final)
        allowed_mw = tolerance * final.served_mw
        allowed_mw += final_mw if (final_mw := self.imbalance_mw(final)) > allowed_mw else 0
        settled_s = start_s
        for sample in reversed(self._samples):
            near = math.isclose(sample.cost + price * sample.mismatch_mw, value, rel_tol=cost_tolerance(tolerance))
            if sample.imbalance_mw > allowed_mw or not near:
                break
            settled_s = sample.time_s
        return settled_s
