"""The elements of a pandapower network that inject power, as units."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from gridconsensus.readers.cases.convert import UNLIMITED_MW, finite_or_none
from gridconsensus.readers.notices import warn, warn_of
from gridconsensus.readers.pandapower.naming import ids_for

Fields = dict[str, Any]

_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
"""pandapower counts the power of a load or a storage as consumed."""


def is_dispatched(row: Mapping[str, Any], default: bool = False) -> bool:
    flag = row.get("controllable")
    return default if flag is None or str(flag) in ("nan", "<NA>") else bool(flag)


def units_of(network: Any, source: str) -> list[Fields]:
    costs = _costs(network, source)
    units = [
        {"id": f"{table}{index}", "name": row.get("name"), **_unit(table, row), **costs.get((table, index), {})}
        for table in _SIGNS
        for index, row in network[table].to_dict("index").items()
        if table != "load" or is_dispatched(row)
    ]
    if not costs:
        warn(source, "it has no costs, so each MWh costs 1, as in pandapower's runopp")
        units = [{**unit, "c1": 1.0} for unit in units]
    units += _dc_terminals(network)
    warn_of(source, "DC lines keep their scheduled flow, as a fixed unit at each end", list(network.dcline.index))
    ids = ids_for([(unit["id"], unit.pop("name", None)) for unit in units])
    return [{**unit, "id": unit_id} for unit, unit_id in zip(units, ids, strict=True)]


def _number(row: Mapping[str, Any], key: str, default: float = math.nan) -> float:
    try:
        value = float(row[key])
    except (KeyError, TypeError):
        return default
    return default if math.isnan(value) else value


def _unit(table: str, row: Mapping[str, Any]) -> Fields:
    sign = _SIGNS[table]
    scaling = _number(row, "scaling", 1.0)
    p_mw = _number(row, "p_mw", 0.0) * scaling
    least, most = _number(row, "min_p_mw"), _number(row, "max_p_mw")
    if table == "ext_grid" or row.get("slack") is True:
        limits = _number(row, "min_p_mw", -math.inf), _number(row, "max_p_mw", math.inf)
    elif is_dispatched(row, default=table == "gen") and not (math.isnan(least) and math.isnan(most)):
        limits = _number(row, "min_p_mw", min(0.0, p_mw, most)), _number(row, "max_p_mw", max(p_mw, least))
    else:
        limits = p_mw, p_mw
    p_min_mw, p_max_mw = (sign * min(max(mw, -UNLIMITED_MW), UNLIMITED_MW) + 0.0 for mw in limits[::sign])
    q_min, q_max = (finite_or_none(sign * _number(row, key)) for key in ("min_q_mvar", "max_q_mvar")[::sign])
    holds_voltage = table in ("ext_grid", "gen")
    return {
        "bus": str(row["bus"]),
        "p_min_mw": p_min_mw,
        "p_max_mw": p_max_mw,
        "p_mw": sign * p_mw + 0.0,
        "v_pu": _number(row, "vm_pu") if holds_voltage else None,
        "q_mvar": 0.0 if holds_voltage else sign * _number(row, "q_mvar", 0.0) * scaling + 0.0,
        "q_min_mvar": q_min,
        "q_max_mvar": q_max,
        "in_service": bool(row["in_service"]),
    }


def _costs(network: Any, source: str) -> dict[tuple[str, int], Fields]:
    """As functions of output, where pandapower's are of the element's own power."""
    costs: dict[tuple[str, int], Fields] = {}
    reactive = []
    for row in network.poly_cost.to_dict("records"):
        c0, c1, c2 = (_number(row, key, 0.0) for key in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"))
        costs[row["et"], int(row["element"])] = {"c0": c0, "c1": c1 * _SIGNS.get(row["et"], 1), "c2": c2}
        if any(_number(row, key, 0.0) for key in ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")):
            reactive.append(f"{row['et']} {row['element']}")
    for row in network.pwl_cost.to_dict("records"):
        if row["power_type"] != "p":
            reactive.append(f"{row['et']} {row['element']}")
            continue
        start_mw, _, price = row["points"][0]
        points = [(float(start_mw), float(start_mw * price))]
        for start_mw, end_mw, price in row["points"]:
            points.append((float(end_mw), points[-1][1] + float((end_mw - start_mw) * price)))
        sign = _SIGNS.get(row["et"], 1)
        costs[row["et"], int(row["element"])] = {"points": sorted((sign * mw, cost) for mw, cost in points)}
    warn_of(source, "left out the costs of reactive power", reactive)
    return costs


def _dc_terminals(network: Any) -> Iterator[Fields]:
    for index, row in network.dcline.to_dict("index").items():
        sent_mw = abs(row["p_mw"])
        outputs = -sent_mw, sent_mw * (1 - row["loss_percent"] / 100) - row["loss_mw"]
        for end, p_mw in zip(("from", "to"), outputs if row["p_mw"] > 0 else outputs[::-1], strict=True):
            yield {
                "id": f"dcline{index}-{end}",
                "bus": str(row[f"{end}_bus"]),
                **dict.fromkeys(("p_min_mw", "p_max_mw", "p_mw"), p_mw + 0.0),
                "v_pu": row[f"vm_{end}_pu"],
                "in_service": bool(row["in_service"]),
            }
