"""From a pandapower network to a grid, by way of the tables that pandapower builds for its own power flow."""

import copy
import math
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.model import Grid
from gridconsensus.readers.cases.convert import Case, bus_ratings, positive_or_none
from gridconsensus.readers.extras import optional_module
from gridconsensus.readers.notices import warn_of
from gridconsensus.readers.pandapower.naming import ids_for, text_of
from gridconsensus.readers.pandapower.units import Fields, is_dispatched, units_of

_ISOLATED = 4
_LONGEST_NAME = 200
_LEFT_OUT = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "controller")
_OPTIONS_FOLLOWED = (
    *("calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("neglect_open_switch_branches", "consider_line_temperature"),
)
_OPTIONS_LEFT_OUT = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf", "run_control")
"""These change a power flow too. The others only say how it is solved."""
_WINDINGS = ("hv", "mv", "lv")


def from_network(network: Any, source: str = "the pandapower network") -> Case:
    optional_module("pandapower", "pandapower", f"{source}: reading it")
    try:
        with warnings.catch_warnings(action="ignore"):
            keys = _Converter(network, source).grid_keys()
    except Exception as error:  # pandapower has no one class for a faulty network.
        raise InputError(
            f"{source}: pandapower cannot convert it: {type(error).__name__}: {str(error)[:200]}"
        ) from None
    try:
        return Case(source, Grid.model_validate(keys))
    except ValidationError as error:
        table, place, *_ = (*error.errors()[0]["loc"], None, None)
        element = f"{keys[str(table)][place]['id']}: " if isinstance(place, int) else ""
        raise InputError(f"{source}: {element}{explain(error)}") from None


class _Converter:
    def __init__(self, network: Any, source: str) -> None:
        self._network, self._source = network, source
        self._columns = import_module("pandapower.pypower.idx_brch")
        self._passive = _passive_copy(network)
        to_ppc = import_module("pandapower.converter.pypower.to_ppc").to_ppc
        to_ppc(self._passive, init="flat", mode="pf")
        asked = network.get("user_pf_options") or {}
        self._passive["_options"].update({key: asked[key] for key in _OPTIONS_FOLLOWED if key in asked})
        warn_of(source, "cannot follow these of its user_pf_options", [k for k in _OPTIONS_LEFT_OUT if asked.get(k)])
        # `to_ppc` sets the options, but its tables have lost their idle rows, and so the way back to the elements.
        self._tables, _ = import_module("pandapower.pd2ppc")._pd2ppc(self._passive)
        self._lookups = self._passive["_pd2ppc_lookups"]
        self._rows = {int(self._lookups["bus"][index]): index for index in network.bus.index}
        self._ids = {
            row: str(self._rows.get(row, f"aux{row}"))
            for row, kind in enumerate(self._tables["bus"][:, 1])
            if kind != _ISOLATED
        }

    def grid_keys(self) -> dict[str, Any]:
        network, known = self._network, set(self._ids.values())
        units = [unit for unit in (*units_of(network, self._source), *self._ward_sources()) if unit["bus"] in known]
        lines = list(self._lines())
        ids = ids_for([(line["id"], line.pop("name")) for line in lines])
        cut_off = [bus for bus in network.bus.index[network.bus.in_service] if str(bus) not in known]
        warn_of(self._source, "left out buses with no path to a slack, as pandapower does", cut_off)
        present = [
            table for table in _LEFT_OUT if table in network and network[table].get("in_service", np.array([])).any()
        ]
        warn_of(self._source, "left out tables that may change the power flow", present)
        varying = network.load.filter(like="const_").fillna(0).any(axis=1)
        warn_of(
            self._source, "took as constant the power of loads that depend on voltage", list(varying.index[varying])
        )
        return {
            "buses": list(self._buses()),
            "lines": [{**line, "id": line_id} for line, line_id in zip(lines, ids, strict=True)],
            "units": units,
            "base_mva": float(self._tables["baseMVA"]),
        }

    def _buses(self) -> Iterator[Fields]:
        given = self._network.bus.to_dict("index")
        for row, bus_id in self._ids.items():
            _, _, pd, qd, gs, bs, _, _, _, kv = self._tables["bus"][row, :10].tolist()
            own = given.get(self._rows.get(row), {})
            yield {
                "id": bus_id,
                "name": text_of(own.get("name"))[:_LONGEST_NAME],
                **{"load_mw": pd, "load_mvar": qd, "shunt_mw": gs, "shunt_mvar": bs},
                **bus_ratings(kv, own.get("max_vm_pu") or math.nan, own.get("min_vm_pu") or math.nan),
            }

    def _lines(self) -> Iterator[Fields]:
        at, branches = self._columns, self._tables["branch"].real
        lopsided = []
        for row, name, element in self._branch_elements():
            values = branches[row].tolist()
            ends = [self._ids.get(int(bus)) for bus in values[:2]]
            if None in ends or ends[0] == ends[1]:
                continue
            is_coupler = name.startswith("switch") and not element.get("z_ohm", 0) > 0
            if any(values[column] for column in (at.BR_R_ASYM, at.BR_X_ASYM, at.BR_G_ASYM, at.BR_B_ASYM)):
                lopsided.append(name)
            yield {
                "id": name,
                "name": element.get("name"),
                "between": ends,
                "r_pu": 0.0 if is_coupler else values[at.BR_R],
                "x_pu": 0.0 if is_coupler else values[at.BR_X],
                "b_pu": values[at.BR_B],
                "g_pu": values[at.BR_G] or None,
                "tap": values[at.TAP] or 1.0,
                "shift_deg": values[at.SHIFT],
                "rating_mva": positive_or_none(element["rating_mva"]),
                "in_service": values[at.BR_STATUS] > 0,
            }
        warn_of(self._source, "took the first end's figures for both ends of branches that are asymmetric", lopsided)

    def _branch_elements(self) -> Iterator[tuple[int, str, Fields]]:
        """Each row of the branch table, with a name such as `line3` and the element that it came from."""
        kv = self._network.bus.vn_kv.to_dict()
        for table, (first, _) in self._lookups["branch"].items():
            frame = self._network[table]
            elements = (
                frame[np.asarray(self._passive["_impedance_bb_switches"])] if table == "switch" else frame
            ).to_dict("index")
            for turn, winding in enumerate(_WINDINGS if table == "trafo3w" else [""]):
                for row, (index, element) in enumerate(elements.items(), first + turn * len(elements)):
                    suffix = f"-{winding}" if winding else ""
                    name = (own := text_of(element.get("name"))) and own + suffix
                    rating_mva = _rating_mva(table, element, winding, kv)
                    yield row, f"{table}{index}{suffix}", {**element, "name": name, "rating_mva": rating_mva}

    def _ward_sources(self) -> Iterator[Fields]:
        """An extended ward holds a voltage behind its impedance."""
        first, _ = self._lookups["branch"].get("xward", (0, 0))
        for row, (index, ward) in enumerate(self._network.xward.to_dict("index").items(), first):
            bus = self._ids.get(int(self._tables["branch"][row, 1].real))
            yield {"id": f"xward{index}", "bus": bus, "p_max_mw": 0.0, "v_pu": ward["vm_pu"]}


def _passive_copy(network: Any) -> Any:
    """A copy whose buses carry only their fixed loads, and none of which are fused."""
    passive = copy.deepcopy(network)
    passive.sgen["in_service"] = False
    passive.storage["in_service"] = False
    passive.load.loc[[is_dispatched(row) for row in passive.load.to_dict("records")], "in_service"] = False
    # pandapower fuses the buses at a closed switch unless it has an impedance, and each bus is to keep its name.
    passive.switch.loc[~(passive.switch.z_ohm > 0), "z_ohm"] = 1.0
    return passive


def _rating_mva(table: str, element: Fields, winding: str, kv: dict[int, float]) -> float:
    """NaN for none."""
    if table == "line":
        full_mva = math.sqrt(3) * kv[element["from_bus"]] * element["max_i_ka"]
    elif table in ("trafo", "trafo3w"):
        full_mva = element[f"sn_{winding}_mva" if winding else "sn_mva"]
    else:
        return math.nan
    percent = positive_or_none(element.get("max_loading_percent") or math.nan) or 100
    return float(full_mva * element.get("df", 1) * element.get("parallel", 1) * percent / 100)
