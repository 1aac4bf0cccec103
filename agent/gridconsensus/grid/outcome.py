"""What a dispatch comes to, and its troubles in words."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from gridconsensus.grid.shedding import ShedLoad, shed_by_bus
from gridconsensus.grid.sizes import power_text
from gridconsensus.grid.terms import Window
from gridconsensus.grid.units import Unit

Status = Literal["converged", "infeasible", "not-converged"]
BEST_FIRST: tuple[Status, ...] = get_args(Status)
BALANCE_TOLERANCE = 1e-3
"""A grid is balanced while its mismatch is within this share of its demand."""


class UnitOutput(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str
    bus: str
    p_mw: float
    energy_mwh: float | None = None
    """In a storage unit, at the end of the phase's interval. Left out for any other."""
    running: bool | None = None
    """False while it is switched off or has tripped, or its agent is gone."""
    q_mvar: float | None = None
    """Left out without an AC power flow."""

    @model_serializer(mode="wrap")
    def _without_no_energy(self, handler: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # With a return type, pydantic would take that for the schema.
        return {key: value for key, value in handler(self).items() if value is not None}


class Accrued(BaseModel):
    """Sums over time."""

    model_config = ConfigDict(frozen=True)

    hours: float = 0.0
    cost: float = 0.0
    demand_mwh: float = 0.0
    losses_mwh: float = 0.0
    curtailed_mwh: float = 0.0
    """What renewables could have given besides."""
    unserved_mwh: float = 0.0
    shed_mwh: float = 0.0
    """Counted in `demand_mwh` too."""
    bill: dict[str, float] = {}
    """Named amounts that add up to `cost`."""

    def after(self, hours: float, rates: Mapping[str, float]) -> Self:
        """`rates` are in MW, by the name of their sum."""
        sums = {key: getattr(self, key) + hours * rate for key, rate in rates.items()}
        return self.model_copy(update={"hours": self.hours + hours, **sums})

    def with_bill(self, items: Mapping[str, float]) -> Self:
        return self.model_copy(update={"cost": sum(items.values(), 0.0), "bill": dict(sorted(items.items()))})


class BusResult(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str
    price: float | None = None
    """The nodal price: what one more MWh of load here would cost. None where it is not known."""
    v_pu: float | None = None
    """None without an AC power flow."""
    v_price: float = 0.0
    """The shadow price of its voltage bound: the saving per hour for each p.u. that the bound is eased."""
    shed_mw: float = 0.0


class LineResult(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str
    between: tuple[str, str]
    mva: float
    """At the more loaded end."""
    rating_mva: float | None = None
    price: float = 0.0
    """The shadow price of its rating: the saving per hour for each further MVA."""


class Dispatch(BaseModel):
    """An operating point. Units that are not running are listed at 0 MW and cost nothing."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, serialize_by_alias=True)

    status: Status
    price: float | None = Field(validation_alias="lambda", serialization_alias="lambda")
    cost: float
    demand_mw: float
    losses_mw: float
    mismatch_mw: float
    units: list[UnitOutput]
    curtailed_mw: float = 0.0
    """What renewables could have given besides."""
    warnings: list[str] = []
    buses: list[BusResult] = Field(default=[], repr=False)
    lines: list[LineResult] = Field(default=[], repr=False)

    @property
    def outputs_mw(self) -> dict[str, float]:
        return {unit.id: unit.p_mw for unit in self.units}

    @property
    def shed_by_bus(self) -> dict[str, float]:
        return {bus.id: bus.shed_mw for bus in self.buses if bus.shed_mw}

    @property
    def rates(self) -> dict[str, float]:
        """For `Accrued.after`."""
        return {
            "demand_mwh": self.demand_mw,
            "losses_mwh": self.losses_mw,
            "curtailed_mwh": self.curtailed_mw,
            "unserved_mwh": max(self.mismatch_mw, 0.0) if self.status == "infeasible" else 0.0,
            "shed_mwh": sum(self.shed_by_bus.values()),
        }

    def with_shed_load(self, units: Sequence[Unit]) -> Self:
        """Those of these units that stand for shed load leave the table of units, and go into that of buses."""
        if not (names := {unit.id for unit in units if isinstance(unit, ShedLoad)}):
            return self
        shed_mw = shed_by_bus(units, self.outputs_mw)
        buses = [bus.model_copy(update={"shed_mw": shed_mw.get(bus.id, 0.0)}) for bus in self.buses]
        return self.model_copy(update={"units": [unit for unit in self.units if unit.id not in names], "buses": buses})

    def with_curtailment(self, units: Iterable[Unit]) -> Self:
        return self.model_copy(update={"curtailed_mw": curtailed_mw(units, {u.id: u.p_mw for u in self.units})})


def kind_of(warning: str) -> str:
    """A warning without its figures and times, but with its ids."""
    return re.sub(r"(day \d+, )?\d+(:\d+)+|-?[\d.]+(e[-+]?\d+)?(%| [kMG]?(W|VA)\w*| p\.u\.| s\b)", "#", warning)


def listed(names: Sequence[str], most: int = 6) -> str:
    """A list short enough for one line."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def renewables(units: Iterable[Unit]) -> list[Unit]:
    """Those that run on wind, or whose output costs nothing."""
    return [unit for unit in units if unit.in_service and unit.is_renewable and not isinstance(unit, ShedLoad)]


def shortfall_text(unit: str, window: Window, short_mwh: float) -> str:
    needed = f"the {power_text(window.energy_mwh)}h that it needs by {window.deadline}"
    return f"unit {unit} falls {power_text(short_mwh)}h short of {needed}"


def curtailed_mw(units: Iterable[Unit], outputs_mw: Mapping[str, float]) -> float:
    """What running renewables leave unused."""
    return sum(max(unit.p_max_mw - outputs_mw[unit.id], 0.0) for unit in renewables(units))


def marginal_price(units: Sequence[Unit], output_mw: Sequence[float]) -> float | None:
    """The incremental cost of the unit that is furthest from its limits. That of storage says nothing of the price."""
    running = [(unit, p_mw) for unit, p_mw in zip(units, output_mw, strict=True) if not unit.shifts_energy]
    if not running:
        return None
    unit, p_mw = max(running, key=lambda pair: min(pair[1] - pair[0].p_min_mw, pair[0].p_max_mw - pair[1]))
    return unit.marginal(p_mw)
