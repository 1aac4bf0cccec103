"""A rating in MVA allows more current the lower the voltage. That matters where the rating was one of current."""

from gridconsensus.grid.limits import LIMIT_TOLERANCE
from gridconsensus.grid.outcome import listed
from gridconsensus.observe.results import PhaseResult, Result


def with_overcurrents_named(result: Result) -> Result:
    phases = [phase.model_copy(update={"warnings": phase.warnings + _overcurrents(phase)}) for phase in result.phases]
    return result.model_copy(update={"warnings": phases[-1].warnings, "phases": phases})


def _overcurrents(phase: PhaseResult) -> list[str]:
    """Of lines that are within their MVA. The more loaded end is that with the higher voltage."""
    voltages, over = {bus.id: bus.v_pu or 1.0 for bus in phase.buses}, []
    for line in phase.lines:
        loading = line.mva / line.rating_mva if line.rating_mva else 0.0
        current = loading / max(voltages.get(end, 1.0) for end in line.between)
        if loading <= 1 + LIMIT_TOLERANCE < current:
            over.append((current, line.id))
    names = [f"{name} ({current:.0%})" for current, name in sorted(over, reverse=True)]
    cause = "ratings are kept in MVA, and the voltage is low"
    return [f"over the rated current, which pandapower counts: {listed(names, 3)}; {cause}"] if over else []
