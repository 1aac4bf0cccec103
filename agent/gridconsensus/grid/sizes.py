"""Power in the unit that suits a grid's size. Data is always in MW; only what people read is scaled."""

from typing import NamedTuple, Self

_PREFIXES = (("G", 1e3, 1e5), ("M", 1.0, 1.0), ("k", 1e-3, 1e-3), ("", 1e-6, 0.0))
"""Each with its size in MW, and the least grid that uses it. Engineers count in MW up to five digits."""


class PowerScale(NamedTuple):
    prefix: str = "M"
    unit_mw: float = 1.0

    @classmethod
    def suited_to(cls, size_mw: float) -> Self:
        """For a grid whose demand is about this."""
        return next(cls(prefix, unit_mw) for prefix, unit_mw, least in _PREFIXES if abs(size_mw or 1.0) >= least)

    @property
    def symbol(self) -> str:
        return f"{self.prefix}W"

    def of(self, value_mw: float) -> float:
        return value_mw / self.unit_mw

    def text(self, value_mw: float, quantity: str = "W", decimals: int = 2) -> str:
        """Such as "14.20 kW". `quantity` may also be "VA", "VAr" or "Wh"."""
        return f"{round(self.of(value_mw), decimals) + 0.0:.{decimals}f} {self.prefix}{quantity}"


def power_text(value_mw: float, quantity: str = "W") -> str:
    """A figure that stands alone, in the unit that suits it."""
    return PowerScale.suited_to(value_mw).text(value_mw, quantity)
