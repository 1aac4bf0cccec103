"""The papers' panels, drawn from a recording."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridconsensus.observe.recording.reader import Course, Curve, Mark
from gridconsensus.observe.report.day import means
from gridconsensus.observe.report.site_clock import SiteClock
from gridconsensus.observe.report.style import COLOURS, COLUMN_IN, DASHES, PAGE_IN, StyledFigure, one_line

_PANEL_HEIGHT_IN, _LEGEND_HEIGHT_IN = 2.4, 0.45
"""A panel grows by what its legend needs beyond the second."""
_MOST_IN_LEGEND = 8
_MOST_IN_COLOUR = 80
"""More curves than this read better as one translucent sheaf."""
_MOST_MARKS_NUMBERED, _MOST_MARKS_DRAWN = 12, 60
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))
_LEAST_OF_A_TIME_UNIT = 4
"""An axis counts in the largest unit of which it spans this many."""
_STRETCHES = 1440
"""Under a profile, curves are means over this many stretches: a moment's transient would else set the scale."""
_OVERVIEW_OF_A_PROFILE = ("dispatch", "energy", "nodal-price", "lambda", "curtailment", "cost", "balance", "mismatch")


class Panel(NamedTuple):
    name: str
    quantity: str
    unit: str
    """"MW" and "MWh" stand for whichever units suit the grid."""
    caption: str
    draw: Callable[["Plotter", Axes], None]
    applies: Callable[[Course], object] = lambda _: True


class Plotter:
    """Draws one stretch of a recording's time."""

    def __init__(
        self, recording: Course, start_s: float, end_s: float, by_phase: bool = False, clock: SiteClock | None = None
    ) -> None:
        """With `by_phase`, its times are the numbers of its phases. A site's are told by its `clock`."""
        self._clock = clock
        self._recording, self._start_s, self._end_s = recording, start_s, end_s
        self.marks: list[Mark] = [mark for mark in recording.marks if start_s <= mark.time_s <= end_s]
        self._bus_names = {bus.id: bus.name for bus in recording.scenario.grid.buses}
        self.panels = [panel for panel in PANELS if panel.applies(recording)]
        self._edges_s = np.linspace(start_s, end_s, _STRETCHES + 1)
        self._by_phase, self._scale = by_phase, recording.scale
        large_enough = (unit for unit in _TIME_UNITS if end_s - start_s >= _LEAST_OF_A_TIME_UNIT * unit[1])
        self._time_unit, self._unit_s = ("s", 1) if by_phase else next(large_enough, ("s", 1))

    def single(self, panel: Panel) -> Figure:
        figure = StyledFigure(figsize=(COLUMN_IN, _PANEL_HEIGHT_IN))
        self._fill(figure.add_subplot(), panel)
        _make_room_for_legends(figure, 1)
        return figure

    def overview(self) -> Figure:
        panels = self.panels
        if self._recording.has_profile:
            panels = [panel for name in _OVERVIEW_OF_A_PROFILE for panel in panels if panel.name == name][:6]
        rows = (len(panels) + 1) // 2
        figure = StyledFigure(figsize=(PAGE_IN, rows * _PANEL_HEIGHT_IN))
        for place, (letter, panel) in enumerate(zip(ascii_lowercase, panels, strict=False), 1):
            self._fill(axes := figure.add_subplot(rows, 2, place), panel)
            axes.set_title(f"({letter})", loc="left", x=-0.16, y=1.0, fontsize=9)
        figure.align_ylabels()
        _make_room_for_legends(figure, rows)
        if 0 < len(self.marks) <= _MOST_MARKS_NUMBERED:
            key = ";  ".join(f"{number}: {one_line(mark.label, 200)}" for number, mark in enumerate(self.marks, 1))
            figure.supxlabel(textwrap.fill(f"Events  {key}", 140), fontsize=8)
        return figure

    def prices(self, axes: Axes) -> None:
        self._family(axes, self._recording.prices, self._bus_label, "buses")

    def nodal_prices(self, axes: Axes) -> None:
        self._family(axes, self._recording.nodal_prices, self._bus_label, "buses")

    def dispatch(self, axes: Axes) -> None:
        """What units give is stacked upwards from zero, and what they take downwards."""
        outputs = self._recording.outputs
        powers = np.nan_to_num([means(self._power(curve), self._edges_s) for curve in outputs.values()])
        layers = [(_label(unit), power[None]) for unit, power in zip(outputs, powers, strict=True)]
        if len(layers) > len(COLOURS):
            order, named = np.argsort(-np.abs(powers).sum(axis=1), kind="stable"), len(COLOURS) - 1
            layers = [*(layers[n] for n in order[:named]), (f"{len(layers) - named} others", powers[order[named:]])]
        edges, reached, areas = self._edges_s / self._unit_s, np.zeros((2, _STRETCHES)), []
        for (label, power), colour in zip(layers, COLOURS, strict=False):
            before, reached = reached, reached + np.sum([power.clip(min=0), power.clip(max=0)], axis=1)
            for start, end in zip(before, reached, strict=True):
                area = axes.stairs(end, edges, baseline=start, fill=True, color=colour, alpha=0.8, linewidth=0)
                area.sticky_edges.y.clear()
            area.set_label(label)
            areas.append(area)
        self._step(axes, self._power(self._recording.totals["demand_mw"]), color="black", label="demand")
        _legend(axes, areas)

    def energies(self, axes: Axes) -> None:
        units = list(self._recording.outputs)
        few = len(self._recording.energies) <= _MOST_IN_LEGEND
        for unit, curve in self._recording.energies.items():
            colour = COLOURS[units.index(unit) % len(COLOURS) if unit in units else 0]
            time_s, energy = self._power(curve)
            axes.plot(time_s / self._unit_s, energy, color=colour, label=self._unit_label(unit))
        axes.set_ylim(0, 1.05 * max(axes.dataLim.y1, 0) or 1)
        if few:
            _legend(axes)

    def curtailment(self, axes: Axes) -> None:
        curtailed = means(self._power(self._recording.totals["curtailed_mw"]), self._edges_s)
        axes.stairs(curtailed, self._edges_s / self._unit_s, fill=True, color=COLOURS[4], linewidth=0)
        # Rounding must not fill the panel of a day on which nothing was curtailed.
        least_top = 0.05 * np.nanmax(np.abs(self._power(self._recording.totals["demand_mw"]).values))
        axes.set_ylim(0, max(axes.get_ylim()[1], least_top))
        if np.nan_to_num(curtailed).mean() < least_top / 1000:
            axes.text(0.5, 0.5, "none to speak of", color="#555555", ha="center", transform=axes.transAxes)

    def mismatch(self, axes: Axes) -> None:
        axes.axhline(0, color="black", linewidth=0.5)
        self._step(axes, self._power(self._recording.totals["mismatch_mw"]), color=COLOURS[0])

    def outputs(self, axes: Axes) -> None:
        outputs = {unit: self._power(curve) for unit, curve in self._recording.outputs.items()}
        self._family(axes, outputs, self._unit_label, "units")

    def balance(self, axes: Axes) -> None:
        totals = {name: self._power(curve) for name, curve in self._recording.totals.items() if name.endswith("_mw")}
        demand = totals["demand_mw"]
        self._step(axes, totals["generation_mw"], color=COLOURS[0], label="generation")
        self._step(axes, demand, color=COLOURS[1], linestyle="-.", label="demand")
        if (losses := totals["losses_mw"].values).any():
            needed = Curve(demand.time_s, demand.values + losses)
            self._step(axes, needed, color="black", linestyle=":", label="demand + losses")
        _legend(axes)

    def bus_counts(self, axes: Axes) -> None:
        self._family(axes, self._recording.bus_counts, self._bus_label, "buses")
        least, most = axes.get_ylim()
        axes.set_ylim(max(least - 1, 0), most + 0.3)
        axes.yaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))

    def cost(self, axes: Axes) -> None:
        label = "agents" if self._recording.bus_counts else "central optimum"
        self._step(axes, self._recording.totals["cost"], color=COLOURS[0], label=label)
        phases = [(phase.figures["start_s"], phase.figures["optimum_cost"]) for phase in self._recording.phases]
        # An event after the last phase that ended has no optimum on record.
        phases += [(mark.time_s, np.nan) for mark in self._recording.marks if phases and mark.time_s > phases[-1][0]]
        if any(np.isfinite(cost) for _, cost in phases):
            self._step(axes, Curve(*np.array(phases).T), color="black", linestyle=":", label="central optimum")
        _legend(axes)

    def _power(self, curve: Curve) -> Curve:
        return Curve(curve.time_s, curve.values / self._scale.unit_mw)

    def _bus_label(self, bus: str) -> str:
        return _label(self._bus_names.get(bus) or f"bus {bus}")

    def _unit_label(self, unit: str) -> str:
        return _label(f"unit {unit}")

    def _fill(self, axes: Axes, panel: Panel) -> None:
        panel.draw(self, axes)
        unit = self._scale.prefix + panel.unit[1:] if panel.unit in ("MW", "MWh") else panel.unit
        axes.set_ylabel(f"{panel.quantity} ({unit})" if unit else panel.quantity)
        axes.set_xlabel("Phase" if self._by_phase else f"Time ({self._time_unit})")
        axes.set_xlim(self._start_s / self._unit_s, self._end_s / self._unit_s)
        if self._by_phase:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif self._clock:
            self._clock.label(axes, self._start_s, self._end_s, self._unit_s)
        elif self._time_unit == "h":
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 3, 6, 10]))
        times = [mark.time_s / self._unit_s for mark in self.marks]
        for time_s in times if len(times) <= _MOST_MARKS_DRAWN else ():
            axes.axvline(time_s, color="#999999", linewidth=0.5, linestyle=(0, (4, 3)), zorder=1)
        if 0 < len(times) <= _MOST_MARKS_NUMBERED:
            top = axes.secondary_xaxis("top")
            numbers = _numbered(times, 0.05 * (self._end_s - self._start_s) / self._unit_s)
            top.set_xticks(list(numbers), list(numbers.values()))
            top.tick_params(length=0, pad=1, labelsize=7, labelcolor="#555555")

    def _family(self, axes: Axes, curves: Mapping[str, Curve], label: Callable[[str], str], plural: str) -> None:
        few = len(curves) <= _MOST_IN_LEGEND
        for number, (name, curve) in enumerate(curves.items()):
            look: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)]}
            look |= {"linestyle": DASHES[number % len(DASHES)]} if few else {"linewidth": 0.5}
            if len(curves) > _MOST_IN_COLOUR:
                look |= {"color": COLOURS[0], "alpha": 0.3}
            self._step(axes, curve, label=label(name), **look)
        if few:
            _legend(axes)
        else:
            axes.legend([], [], title=f"one curve for each of {len(curves)} {plural}", title_fontsize=8, **_ABOVE)

    def _step(self, axes: Axes, curve: Curve, **look: Any) -> None:
        """Only what is in view is drawn, so that the vertical scale suits it."""
        if self._recording.has_profile:
            curve = Curve(self._edges_s[:-1], means(curve, self._edges_s))
        first, last = np.searchsorted(curve.time_s, [self._start_s, self._end_s], side="right")
        time_s, values = (column[max(first - 1, 0) : last] for column in curve)
        time_s = np.append(np.maximum(time_s, self._start_s), [self._end_s][: len(values)])
        axes.step(time_s / self._unit_s, np.append(values, values[-1:]), where="post", **look)


_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.08), "borderaxespad": 0, "borderpad": 0}


def _label(text: str) -> str:
    """Whole, on as many lines as it needs for two to stand side by side."""
    return textwrap.fill(one_line(text, 200), 22)


def _make_room_for_legends(figure: Figure, rows: int) -> None:
    heights_in = [
        legend.get_window_extent().height / figure.dpi for axes in figure.axes if (legend := axes.get_legend())
    ]
    figure.set_figheight(rows * (_PANEL_HEIGHT_IN + max(max(heights_in, default=0.0) - _LEGEND_HEIGHT_IN, 0.0)))


def _numbered(times: Sequence[float], least_apart: float) -> dict[float, str]:
    """Marks that are too close for a number each share one, such as "2–4"."""
    groups: dict[float, list[int]] = {}
    for number, time in enumerate(times, 1):
        last = next(reversed(groups), -math.inf)
        groups.setdefault(last if time - last < least_apart else time, []).append(number)
    return {time: f"{first}" + f"–{first + len(more)}" * bool(more) for time, (first, *more) in groups.items()}


def _legend(axes: Axes, areas: Sequence[Artist] = ()) -> None:
    # Given explicitly, since matplotlib would drop a label that begins with an underscore.
    if lines := [*areas, *axes.get_lines()]:
        labels = [str(line.get_label()) for line in lines]
        longest = max(len(line) for label in labels for line in label.split("\n"))
        columns = (
            4
            if longest <= 7 and len(lines) not in (5, 6)
            else 2
            if longest > 16 or (longest > 11 and len(lines) > 3)
            else 3
        )
        axes.legend(lines, labels, ncols=columns, labelspacing=0.15, **_ABOVE)


PANELS = (
    Panel(
        "dispatch",
        "Dispatch",
        "MW",
        "Units' outputs, stacked. Charging and export are below zero.",
        Plotter.dispatch,
        lambda course: course.has_profile,
    ),
    Panel(
        "energy",
        "Stored energy",
        "MWh",
        "The energy in each storage unit.",
        Plotter.energies,
        lambda course: course.energies,
    ),
    Panel(
        "curtailment",
        "Curtailed",
        "MW",
        "Renewable power that was available and not taken.",
        Plotter.curtailment,
        lambda course: course.has_profile,
    ),
    Panel("lambda", "Price λ", "per MWh", "The price λ at each bus.", Plotter.prices),
    Panel(
        "nodal-price",
        "Nodal price",
        "per MWh",
        "What one more MWh of load would cost at each bus.",
        Plotter.nodal_prices,
        lambda course: course.scenario.limits and course.nodal_prices,
    ),
    Panel("mismatch", "Mismatch", "MW", "Demand and losses less the setpoints.", Plotter.mismatch),
    Panel("outputs", "Output", "MW", "The setpoint of each unit; zero while it is not running.", Plotter.outputs),
    Panel("balance", "Power", "MW", "Demand and generation.", Plotter.balance),
    Panel(
        "bus-count",
        "Buses counted",
        "",
        "The number of buses that each agent sees.",
        Plotter.bus_counts,
        lambda course: course.bus_counts,
    ),
    Panel("cost", "Cost", "per h", "The cost of the setpoints. It leaves out unserved load.", Plotter.cost),
)
