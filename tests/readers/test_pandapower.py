"""pandapower networks, against pandapower's own power flow and OPF."""

import copy
import json
import os
import sys

import pytest

import gridconsensus
from gridconsensus import InputError

if os.environ.get("CI"):
    import pandapower as pp
else:
    pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]


def with_every_element():
    network = networks.case9()
    pp.create_dcline(network, 3, 6, 20, 1.5, 0.5, 1.01, 0.99)
    pp.create_storage(network, 4, p_mw=5, max_e_mwh=10, q_mvar=1)
    pp.create_sgen(network, 8, p_mw=10, q_mvar=2, scaling=0.5)
    pp.create_sgen(network, 8, p_mw=10, in_service=False)
    pp.create_ward(network, 7, 1, 2, 3, 4)
    pp.create_load(network, pp.create_bus(network, 345, index=20), 7)  # cut off
    pp.create_line_from_parameters(network, 4, 8, 1, 5, 50, 10, 1, in_service=False)
    pp.create_line_from_parameters(network, 4, pp.create_bus(network, 345, in_service=False), 9, 5, 50, 10, 1)
    return network


def with_options():
    network = networks.example_multivoltage()
    network.line["temperature_degree_celsius"], network.line["alpha"] = 80.0, 0.004
    options = {"trafo_model": "pi", "trafo3w_losses": "star", "neglect_open_switch_branches": True}
    pp.set_user_pf_options(network, consider_line_temperature=True, **options)
    return network


@pytest.mark.sample(in_ci=8)
@pytest.mark.parametrize(
    "build",
    [
        networks.example_simple,
        networks.example_multivoltage,
        networks.panda_four_load_branch,
        networks.simple_four_bus_system,
        networks.simple_mv_open_ring_net,
        networks.create_cigre_network_hv,
        networks.create_cigre_network_mv,
        networks.create_cigre_network_lv,
        networks.create_kerber_dorfnetz,
        networks.mv_oberrhein,
        networks.case33bw,
        networks.case89pegase,
        networks.case118,
        with_every_element,
        with_options,
    ],
    ids=lambda build: build.__name__,
)
def test_the_dispatch_is_a_power_flow_of_pandapower(build):
    network = build()
    result = gridconsensus.solve(network)
    outputs, supplies = [unit.p_mw for unit in result.units], len(network.ext_grid)
    network.gen["p_mw"] = outputs[supplies : supplies + len(network.gen)]
    pp.runpp(network, init="dc", numba=False)
    assert result.status == "converged"
    assert outputs[:supplies] == pytest.approx(list(network.res_ext_grid.p_mw), abs=1e-6 * result.demand_mw)
    voltages = {str(bus): v_pu for bus, v_pu in network.res_bus.vm_pu.dropna().items()}
    assert {bus.id: bus.v_pu for bus in result.buses if "aux" not in bus.id} == pytest.approx(voltages, abs=1e-6)


def test_costs_and_limits_give_the_optimum_of_runopp():
    network = pp.create_empty_network()
    near, far = pp.create_buses(network, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line(network, near, far, 5, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(network, far, 3)
    pp.create_poly_cost(network, pp.create_ext_grid(network, near), "ext_grid", 50)
    free = {"controllable": True, "min_q_mvar": 0, "max_q_mvar": 0, "min_p_mw": 0, "max_p_mw": 2}
    pp.create_pwl_cost(network, pp.create_sgen(network, far, 0, **free), "sgen", [[0, 1, 20], [1, 2, 70]])
    pp.create_poly_cost(network, pp.create_load(network, far, 0, **free), "load", -60)
    result = gridconsensus.solve(network)
    pp.runopp(network, numba=False)
    assert result.cost == pytest.approx(network.res_cost, abs=1e-2)
    assert [unit.p_mw for unit in result.units[1:]] == pytest.approx([1, -2], abs=1e-6)


def test_names_and_ratings_are_kept_and_the_network_is_left_alone(tmp_path):
    network = networks.example_simple()
    before = copy.deepcopy(network)
    grid = gridconsensus.load_scenario(network).grid
    assert pp.toolbox.nets_equal(network, before)
    assert [(bus.id, bus.name, bus.kv) for bus in grid.buses[:7]] == [
        (str(bus.Index), bus.name, bus.vn_kv) for bus in network.bus.itertuples()
    ]
    assert [unit.id for unit in grid.units] == ["ext_grid0", "generator", "static_generator"]
    assert (grid.lines[0].id, grid.lines[0].rating_mva) == ("Line_1", pytest.approx(3**0.5 * 110 * 0.588))
    pp.to_json(network, str(tmp_path / "net.json"))
    assert gridconsensus.solve(tmp_path / "net.json").losses_mw == pytest.approx(gridconsensus.solve(grid).losses_mw)
    priced = gridconsensus.solve({"case": network, "units": [{"id": "generator", "c1": 9}]})
    assert priced.cost - gridconsensus.solve(network).cost == pytest.approx(8 * 6)


def test_a_file_imports_no_module_that_it_names(tmp_path):
    document = json.loads(pp.to_json(networks.case9()))
    document["_object"]["extra"] = {"_module": "this", "_class": "s", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert gridconsensus.solve(tmp_path / "net.json").demand_mw == 315
    assert "this" not in sys.modules


def test_what_is_left_out_or_wrong_is_named(caplog):
    network = networks.case9()
    network.load.loc[0, "const_z_p_percent"] = 50
    pp.create_svc(network, 4, 1, -10, 1.0, 140)
    pp.set_user_pf_options(network, enforce_q_lims=True, max_iteration=30)
    gridconsensus.load_scenario(network)
    assert "user_pf_options: enforce_q_lims\n" in caplog.text
    assert "depend on voltage: 0" in caplog.text and "may change the power flow: svc" in caplog.text
    network.gen.loc[0, "min_p_mw"] = 999
    with pytest.raises(InputError, match=r"gen0: .*p_min_mw 999 is above"):
        gridconsensus.load_scenario(network)
    with pytest.raises(InputError, match="pandapower cannot convert it"):
        gridconsensus.load_scenario(pp.create_empty_network())


@pytest.mark.parametrize("job", [gridconsensus.solve, gridconsensus.simulate])
def test_a_line_within_its_mva_but_over_its_current_is_named(job):
    network = pp.create_empty_network()
    near, far = pp.create_buses(network, 2, 20)
    pp.create_ext_grid(network, near, vm_pu=0.92)
    pp.create_line_from_parameters(network, near, far, 2, 0.3, 0.1, 0, max_i_ka=0.1, name="cable")
    pp.create_load(network, far, 3.4)
    pp.runpp(network, numba=False)
    result = job(network, limits=["lines"])
    assert result.lines[0].mva < result.lines[0].rating_mva
    assert f"pandapower counts: cable ({network.res_line.loading_percent[0]:.0f}%)" in result.warnings[0]
