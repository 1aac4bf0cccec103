"""A grid's health and figures for machines: `/health`, and `/metrics` in Prometheus's text format."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from gridconsensus.observe.dashboard.alerts import alerts
from gridconsensus.observe.dashboard.view import GridView


def causes_of_ill_health(view: GridView, outage: str | None) -> list[str]:
    """Empty if all is well. A mere warning, as of a rating that the dispatch was not asked to keep, is no cause."""
    if outage or not (view.conditions and view.state):
        return [outage or "nothing has been heard yet"]
    causes = [alert["text"] for alert in alerts(view) if alert["level"] == "error"]
    buses = (bus.id for bus in view.conditions.grid.buses)
    return causes + [f"Agent {bus} is {state}." for bus in buses if (state := view.liveness(bus)) != "online"]


def metrics(view: GridView, outage: str | None) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Figures(view, outage))
    return generate_latest(registry)


class _Figures(Collector):
    def __init__(self, view: GridView, outage: str | None) -> None:
        self._view, self._outage = view, outage

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Figures that are no longer live are left out, so that a chart shows a gap."""
        view = self._view
        yield _gauge("up", "1 while the plant or monitor is heard.", not self._outage)
        yield _gauge("healthy", "1 while /health answers 200.", not causes_of_ill_health(view, self._outage))
        if self._outage or not ((conditions := view.conditions) and (state := view.state)):
            return
        for name in ("demand", "generation", "losses", "mismatch", "curtailed"):
            yield _gauge(f"{name}_watts", f"The grid's {name} power.", 1e6 * getattr(state, f"{name}_mw"))
        yield _gauge("cost_per_hour", "What the running units cost.", state.cost)
        yield _gauge("alarms", "Open alarms.", len(state.alarms))
        yield _gauge("overrides", "Overrides in force.", len(view.overrides()))
        yield _gauges("alarm", "1 for each open alarm.", "key", {alarm.key: 1 for alarm in state.alarms})
        online = {bus.id: view.liveness(bus.id) == "online" for bus in conditions.grid.buses}
        yield _gauges("agent_up", "1 while the bus's agent is alive.", "bus", online)
        yield _gauges("price_per_mwh", "The nodal price.", "bus", view.nodal_prices())
        outputs_w = {unit: 1e6 * p_mw for unit, p_mw in state.setpoints_mw.items()}
        yield _gauges("unit_output_watts", "What a running unit gives, before its governor acts.", "unit", outputs_w)
        stored_wh = {unit: 1e6 * mwh for unit, mwh in state.energy_mwh.items()}
        yield _gauges("unit_stored_watt_hours", "In a storage unit.", "unit", stored_wh)


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"gridconsensus_{name}", meaning, value=float(value))


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"gridconsensus_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
