"""What only a site's monitor can find wrong, by keys that stay the same."""

from collections.abc import Mapping

from gridconsensus.grid.outcome import kind_of
from gridconsensus.grid.sizes import power_text
from gridconsensus.judge.evidence import Totals
from gridconsensus.judge.partitions import neglected_limits, partitions
from gridconsensus.protocol.bus_messages import Report
from gridconsensus.protocol.plant_messages import Conditions
from gridconsensus.protocol.wall_clock import MOST_CLOCK_ERROR_S
from gridconsensus.site.metered import MeteredGrid

_NOTABLE_SHARE = 0.1
"""Of the demand. Less than this may be the meters' own error."""


def of_agents(point: MeteredGrid, reports: Mapping[str, Report], conditions: Conditions) -> dict[str, str]:
    live = {bus: report for bus, report in reports.items() if bus not in conditions.offline}
    texts = [
        f"bus {bus}: {fault}" for bus, report in live.items() for fault in report.faults if "gone silent" not in fault
    ]
    if live and all(report.rounds for report in live.values()):
        apart = partitions(point.island_buses(), live, conditions).warnings
        texts += [text for text in apart if not text.startswith("no sign")] + neglected_limits(point, live, conditions)
    dead = {f"agent/{bus}": f"no sign of life from the agent of bus {bus}" for bus in conditions.offline}
    return dead | {f"warning/{kind_of(text)}": text for text in texts}


def of_clocks(errors_s: Mapping[str, float]) -> dict[str, str]:
    """`errors_s` are how far each agent is ahead of the monitor."""
    return {
        f"clock/{bus}": f"the clocks of agent {bus} and the monitor differ by {abs(error_s) / 60:.0f} min"
        for bus, error_s in errors_s.items()
        if abs(error_s) > MOST_CLOCK_ERROR_S
    }


def of_the_balance(point: MeteredGrid, totals: Totals) -> dict[str, str]:
    if abs(point.unmetered_mw) <= _NOTABLE_SHARE * totals.served_mw + 3 * point.noise_mw:
        return {}
    way = "more" if point.unmetered_mw > 0 else "less"
    text = f"the units give {power_text(abs(point.unmetered_mw))} {way} than the load meters show"
    return {"unmetered": f"{text}; is a load on no meter, or has a meter the wrong sign or scale?"}
