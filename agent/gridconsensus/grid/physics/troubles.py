"""Says in words why an island cannot be balanced, and which limits it breaks."""

import re
from collections.abc import Sequence

import numpy as np

from gridconsensus.grid.limits import LIMIT_TOLERANCE, Limits
from gridconsensus.grid.outcome import listed
from gridconsensus.grid.physics.islands import NEGLIGIBLE, Flow, Island
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.sizes import PowerScale, power_text

NO_POWER_FLOW = "no power-flow solution"
_MOST_WARNINGS = 20
_MOST_LIMITS_NAMED = 50
_NOTABLE_LOSS = 0.02
"""Reactive flow that burns this share of the load is worth a hint."""


def troubles(islands: Sequence[Island], flows: Sequence[Flow], limits: Limits | None = None) -> tuple[bool, list[str]]:
    """Whether every island can be balanced and is within these limits, and the warnings, gravest first."""
    grave, broken, mild = [], [], []
    alone = len(islands) == 1
    scale = PowerScale.suited_to(sum(float(np.abs(island.load_mw).sum()) for island in islands))
    if not alone:
        mild.append(f"the grid has split into {len(islands)} islands; the smallest is {name_of(islands[-1], False)}")
    for island, flow in sorted(zip(islands, flows, strict=True), key=lambda pair: -abs(unmet_mw(*pair))):
        if unmet_mw(island, flow):
            grave.append(_imbalance(island, flow, name_of(island, alone), scale))
        mild += _voltage_fight(island, flow, scale)
        if not flow.solved:
            grave.append(
                f"{NO_POWER_FLOW} for {name_of(island, alone)}: its lines cannot carry "
                f"{_text(island.load_mw.sum(), scale)} of load at this dispatch, so its losses are the last known"
            )
            continue
        if limits:
            broken += _broken_limits(island, limits, flow, scale)
        if not limits or "lines" not in limits.kinds:
            mild += _overloads(island, flow)
        (broken if island.reactive else mild).extend(_reactive_violations(island, flow))
    if limits and "voltages" in limits.kinds and any(island.units and not island.has_voltages for island in islands):
        mild.append('voltage limits have no effect, since only losses = "ac" computes voltages')
    return not (grave or broken), (grave + broken + mild)[:_MOST_WARNINGS]


def is_grave(warning: str) -> bool:
    """Whether one of those warnings makes a dispatch infeasible."""
    return is_beyond_the_units(warning) or warning.startswith((NO_POWER_FLOW, "limits are not met"))


def is_beyond_the_units(warning: str) -> bool:
    """Whether it tells of a shortfall or a surplus, which no other dispatch would mend."""
    return bool(re.search(r"W (short|over): ", warning))


def can_balance(islands: Sequence[Island], flows: Sequence[Flow]) -> bool:
    """Whether every island has a power flow and units that can meet its demand, whatever the limits of its lines."""
    return all(flow.solved and not unmet_mw(island, flow) for island, flow in zip(islands, flows, strict=True))


def name_of(island: Island, alone: bool) -> str:
    ids = [bus.id for bus in island.buses]
    return "the grid" if alone else f"the island of bus{'es' * (len(ids) > 1)} {listed(ids)}"


def unmet_mw(island: Island, flow: Flow) -> float:
    """What no dispatch can supply with the present losses; negative for a surplus, and 0 if negligible."""
    needed_mw = float(island.load_mw.sum()) + flow.losses_mw
    least_mw, most_mw = sum(unit.p_min_mw for unit in island.units), sum(unit.p_max_mw for unit in island.units)
    beyond_mw = needed_mw - min(max(needed_mw, least_mw), most_mw)
    size_mw = max(abs(needed_mw), float(np.abs(island.load_mw).sum()), NEGLIGIBLE * island.size_mw)
    return beyond_mw if abs(beyond_mw) > NEGLIGIBLE * size_mw else 0.0


def _text(value_mw: float, scale: PowerScale, quantity: str = "W") -> str:
    """In the grid's unit, unless it would lose its digits there."""
    return power_text(value_mw, quantity) if 0 < abs(scale.of(value_mw)) < 0.1 else scale.text(value_mw, quantity)


def _imbalance(island: Island, flow: Flow, name: str, scale: PowerScale) -> str:
    needed_mw, beyond_mw = float(island.load_mw.sum()) + flow.losses_mw, unmet_mw(island, flow)
    state, extreme = ("short", "most") if beyond_mw > 0 else ("over", "least")
    cause = (
        f"demand and losses are {_text(needed_mw, scale)}, "
        f"its running units give {_text(needed_mw - beyond_mw, scale)} at {extreme}"
    )
    return f"{name} is {_text(abs(beyond_mw), scale)} {state}: {cause if island.units else 'no unit is running'}"


def _broken_limits(island: Island, limits: Limits, flow: Flow, scale: PowerScale) -> list[str]:
    names = _flows_and_voltages_beyond(IslandLimits(island, limits), flow, scale)
    names += _angles_beyond(island, flow) if "angles" in limits.kinds else []
    return [f"limits are not met: {listed(names, _MOST_LIMITS_NAMED)}"] if names else []


def _angles_beyond(island: Island, flow: Flow) -> list[str]:
    names = []
    for line, degrees in zip(island.lines, () if flow.across_deg is None else flow.across_deg.tolist(), strict=False):
        for sign, bound in ((-1, line.angle_min_deg), (1, line.angle_max_deg)):
            if bound is not None and sign * (degrees - bound) > LIMIT_TOLERANCE * max(abs(bound), 1):
                names.append(
                    f"line {'-'.join(line.between)} has {degrees:.2f}° across it, beyond its limit of {bound:g}°"
                )
    return names


def _flows_and_voltages_beyond(limits: IslandLimits, flow: Flow, scale: PowerScale) -> list[str]:
    broken = limits.broken(flow)
    values, excess, names = limits.values(flow), limits.excess(flow), []
    for number in broken[np.argsort(-limits.loading(flow)[broken])].tolist():
        (kind, bus), bound = limits.name(number), limits.bound[number]
        if kind == "line":
            line = "-".join(limits.island.lines[limits.place[number]].between)
            over = _text(excess[number], scale, "VA")
            names.append(f"line {line} is {over} over its rating ({values[number] / bound:.1%})")
        else:
            side = "above" if kind == "v_max" else "below"
            names.append(f"bus {bus} is {excess[number]:.4f} p.u. {side} its limit of {bound:g}")
    return names


def _overloads(island: Island, flow: Flow) -> list[str]:
    loading = flow.line_mva / island.rating_mva
    over = [(loading[number], "-".join(island.lines[number].between)) for number in np.flatnonzero(loading > 1)]
    names = [f"{name} ({share:.0%} of its rating)" for share, name in sorted(over, reverse=True)]
    hint = "--limits lines makes the dispatch respect ratings"
    return [f"overloaded line{'s' * (len(over) > 1)} {listed(names, 3)}; {hint}"] if over else []


def _voltage_fight(island: Island, flow: Flow, scale: PowerScale) -> list[str]:
    """Power crosses a resistive line only down a voltage drop. Held voltages cancel that drop with reactive flow."""
    holders = np.flatnonzero(island.holds_voltage)
    if len(holders) < 2 or island.reactive:
        return []
    if flow.generated_mvar is None:
        if sum(abs(line.r_pu) > abs(line.x_pu) for line in island.lines) * 2 <= len(island.lines):
            return []
        effect = "which resistive lines may not allow"
    else:
        if flow.losses_mw < _NOTABLE_LOSS * island.size_mw:
            return []
        held_mvar = flow.generated_mvar[holders]
        circling_mvar = (np.abs(held_mvar).sum() - abs(held_mvar.sum())) / 2
        active_mw = np.maximum(np.abs(flow.sent_mw), np.abs(flow.line_loss_mw - flow.sent_mw))
        active = np.divide(active_mw, flow.line_mva, out=np.ones(len(active_mw)), where=flow.line_mva > 0)
        burnt_mw = float(flow.line_loss_mw @ (1 - active**2))
        if burnt_mw < max(flow.losses_mw / 2, _NOTABLE_LOSS * island.size_mw) or circling_mvar < burnt_mw:
            return []
        effect = (
            f"so {_text(circling_mvar, scale, 'VAr')} circulate between them, "
            f"and reactive flow causes {_text(burnt_mw, scale)} of the losses"
        )
    buses = listed([island.buses[index].id for index in holders])
    return [
        f"units fight over voltage: those at buses {buses} each hold their own, {effect}; "
        "set v_pu = false on all but the unit that forms the grid"
    ]


def _reactive_violations(island: Island, flow: Flow) -> list[str]:
    if flow.generated_mvar is None:
        return []
    limits: dict[int, tuple[float, float]] = {}
    for unit, index, p_mw in zip(island.units, island.unit_bus.tolist(), flow.output_mw.tolist(), strict=True):
        if unit.v_pu is not None:
            (least, most), (own_least, own_most) = limits.get(index, (0.0, 0.0)), unit.reactive_range_mvar(p_mw)
            limits[index] = least + own_least, most + own_most
    # A dispatch puts units right at their limits, so there it gets the tolerance of any limit.
    margin = (LIMIT_TOLERANCE / 10 if island.reactive else NEGLIGIBLE) * island.size_mw
    beyond = [
        island.buses[index].id
        for index, (least, most) in limits.items()
        if not least - margin <= flow.generated_mvar[index] <= most + margin
    ]
    return [f"reactive output is beyond its limits at bus{'es' * (len(beyond) > 1)} {listed(beyond)}"] if beyond else []
