"""What an attack cost a phase."""

from collections.abc import Sequence
from typing import Self

from pydantic import BaseModel

from gridconsensus.grid.outcome import Dispatch, listed
from gridconsensus.grid.sizes import power_text
from gridconsensus.protocol.attacks import Attack
from gridconsensus.protocol.plant_messages import Phase


class AttackOutcome(BaseModel):
    attacks: list[Attack]
    """Those that were on."""
    extra_cost: float | None
    """Per hour above the optimum, with the mismatch bought or sold at its price. None if there is no optimum."""
    mismatch_mw: float
    """As the phase ended."""
    peak_mismatch_mw: float

    @classmethod
    def of(cls, attacks: Sequence[Attack], phase: Phase, best: Dispatch) -> Self:
        extra_cost = phase.cost + (best.price or 0.0) * phase.mismatch_mw - best.cost
        return cls(
            attacks=list(attacks),
            extra_cost=extra_cost if best.status == "converged" else None,
            mismatch_mw=phase.mismatch_mw,
            peak_mismatch_mw=phase.peak_mismatch_mw,
        )

    def __str__(self) -> str:
        money = "" if self.extra_cost is None else f"it costs {round(self.extra_cost, 2) + 0.0:.2f} an hour more, and "
        return (
            f"under attack ({listed(list(map(str, self.attacks)), 3)}): {money}the imbalance was up to "
            f"{power_text(self.peak_mismatch_mw)}, and {power_text(abs(self.mismatch_mw))} in the end"
        )
