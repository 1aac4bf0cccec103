"""What a bus learns from its own meters."""

from collections.abc import Container

from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import LineMeter, Measurement
from gridconsensus.protocol.guards import StampGate


class Meters:
    """Joins the bus's own measurement with the plant's line meters, for equipment that has none."""

    def __init__(self, units: tuple[Unit, ...], reset_s: float) -> None:
        self.local: Measurement | None = None
        self.fresh = False
        self.units: tuple[Unit, ...] = ()
        """Those that are available."""
        self.delivery_factors: dict[str, float] = {}
        self._all_units = units
        self._from_plant: Measurement | None = None
        self._gates = {"measurement": StampGate(reset_s), "lines": StampGate(reset_s)}

    @property
    def network(self) -> Measurement | None:
        """The measurement that holds lines, losses, delivery factor and injected faults."""
        return self._from_plant if self._from_plant and not (self.local and self.local.lines) else self.local

    @property
    def lines(self) -> tuple[LineMeter, ...]:
        return (network.lines or ()) if (network := self.network) else ()

    def take(self, now: float, kind: str, measurement: Measurement, latest_incarnation: int) -> None:
        self._gates[kind].admit(now, measurement.stamp, latest_incarnation)
        if kind == "lines":
            self._from_plant = measurement
        else:
            self.local = measurement
        if self.local is None or (network := self.network) is None:
            return
        self.fresh |= measurement is network
        meters = self.local.units
        available = tuple(
            unit for unit in self._all_units if (meters[unit.id].available if unit.id in meters else unit.in_service)
        )
        if [unit.id for unit in available] != [unit.id for unit in self.units]:
            self.units = available
        for unit in available:
            own = network.units[unit.id].delivery_factor if unit.id in network.units else None
            self.delivery_factors[unit.id] = own or network.delivery_factor or 1.0

    def demand_mw(self, linked: Container[str]) -> tuple[float, bool]:
        """This bus's part of the demand, and whether any line's flow is in it.

        A line to a linked bus counts with half its loss (Binetti et al. 2014, equation 21), any other with its whole
        flow. The sum over a group of buses that reach each other is then exactly what their units must give.
        """
        network = self.network
        assert self.local is not None and network is not None
        demand_mw, counts_flows = self.local.load_mw + network.loss_mw, False
        for line in self.lines:
            if line.to in linked:
                demand_mw += line.loss_mw / 2
            else:
                demand_mw, counts_flows = demand_mw + line.flow_mw, True
        return demand_mw, counts_flows
