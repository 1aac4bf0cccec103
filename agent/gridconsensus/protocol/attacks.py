"""The ways in which a simulated agent can be made to misbehave."""

from typing import Literal, Self

from pydantic import model_validator

from gridconsensus.grid.fields import Id, Number, Record
from gridconsensus.grid.sizes import power_text

AttackKind = Literal["false-load", "false-costs", "false-price", "altered-rows", "replay", "silence"]
UNSIZED = ("replay", "silence")


class Attack(Record):
    bus: Id
    kind: AttackKind
    size: Number | None = None
    """Added to the true figure: in MW for a load or a row, and per MWh for costs or a price."""

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.size is None and self.kind not in UNSIZED:
            raise ValueError(f"{self.kind} needs a size")
        return self

    def __str__(self) -> str:
        in_mw = self.kind in ("false-load", "altered-rows")
        size = "" if self.kind in UNSIZED else f" of {power_text(self.size or 0.0) if in_mw else f'{self.size:g}'}"
        return f"{self.kind}{size} at bus {self.bus}"
