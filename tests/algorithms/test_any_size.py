"""No tolerance or default step is absolute."""

from random import Random

import pytest

from gridconsensus import InputError, load_scenario, simulate
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.errors import UnsupportedError
from gridconsensus.grid.model import Bus, Grid, Line
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from grids import scaled
from support import outputs

LAB = """
base_mva = 0.1
losses = "none"
buses = [{id=1, load_kw=5}, {id=2, load_kw=10}, {id=3, load_kw=8}, {id=4, load_kw=15}, {id=5, load_kw=40}]
lines = [{between=[1, 2]}, {between=[2, 5]}, {between=[5, 4]}, {between=[4, 3]}]
units = [
  {bus=1, p_max_kw=50, c2=1000, c1=280}, {bus=2, p_max_kw=40, c2=2000, c1=250}, {bus=4, p_max_kw=30, c2=3000, c1=250},
]
events = [{do="scale-load", factor=1.2}]
"""


@pytest.mark.long
@pytest.mark.parametrize("algorithm", algorithm_names())
def test_every_method_gives_the_same_answer_as_quickly_at_any_size(algorithm):
    scenario = load_scenario("case6ww").model_copy(update={"events": (Event(do="scale-load", factor=1.2),)})
    usual = simulate(scenario, algorithm=algorithm)
    for factor in (1e-5, 1e3):
        result = simulate(scaled(scenario, factor), algorithm=algorithm)
        for phase, same in zip(result.phases, usual.phases, strict=True):
            assert phase.status == "converged"
            assert [p_mw / factor for p_mw in outputs(phase)] == pytest.approx(outputs(same), abs=1e-3)
            assert phase.rounds == pytest.approx(same.rounds, rel=0.1)


@pytest.mark.parametrize("algorithm", algorithm_names())
@pytest.mark.long
def test_a_grid_written_in_kilowatts(algorithm, write):
    result = simulate(write(LAB), algorithm=algorithm)
    # At one incremental cost: (λ − 280) / 2000 + (λ − 250) / 4000 + (λ − 250) / 6000 = 0.0936.
    price = (0.0936 + 280 / 2000 + 250 / 4000 + 250 / 6000) / (1 / 2000 + 1 / 4000 + 1 / 6000)
    assert outputs(result) == pytest.approx(
        [(price - 280) / 2000, (price - 250) / 4000, (price - 250) / 6000], abs=2e-5
    )
    assert all(phase.status == "converged" and phase.rounds < 1000 for phase in result.phases)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [("load_kw = 1, load_mw = 1", "give load_kw or load_mw, not both"), ('load_kw = "a"', "load_kw: give a number")],
)
def test_a_bad_kilo_key_is_named(write, keys, cause):
    with pytest.raises(InputError, match=rf"scenario.toml: buses\[1\].*{cause}"):
        load_scenario(write(f"buses = [{{ id = 1, {keys} }}]"))


@pytest.mark.parametrize(
    ("size_mw", "text"), [(8e-4, "400.00 W"), (0.078, "39.00 kW"), (210, "105.00 MW"), (3e5, "150.00 GW")]
)
def test_power_is_worded_to_suit_the_grid(size_mw, text):
    assert PowerScale.suited_to(size_mw).text(size_mw / 2) == text


@pytest.mark.sample(quick=15)
@pytest.mark.parametrize("algorithm", algorithm_names())
@pytest.mark.parametrize("seed", range(6))
def test_no_valid_input_however_wild_gives_an_invalid_message(algorithm, seed):
    random = Random(seed)

    def wild():
        return random.choice([1e-12, 1e-3, 1.0, 1e6, 1e12])

    limits = ({"p_min_mw": -wild(), "p_max_mw": wild()} for _ in range(4))
    units = [
        Unit(id=n, bus=n % 2, c2=wild(), c1=random.choice([-1, 1]) * wild(), **keys) for n, keys in enumerate(limits)
    ]
    buses = [Bus(id=number, load_mw=wild()) for number in range(3)]
    grid = Grid(buses=buses, lines=[Line(between=(0, 1)), Line(between=(1, 2))], units=units, losses="none")
    world = VirtualGrid(Scenario(name="wild", grid=grid, algorithm=algorithm), wire=True)
    world.advance(0.4)
    assert not world.invalid and any(report.rounds for report in world.plant.reports.values())


@pytest.mark.parametrize("key", ["units", "lines"])
def test_a_bus_with_more_than_a_message_can_list_is_refused(key):
    units = [Unit(id=n, bus=1, p_max_mw=1) for n in range(1001 if key == "units" else 1)]
    lines = [Line(between=(1, 2))] * (1001 if key == "lines" else 1)
    grid = Grid(buses=[Bus(id=1), Bus(id=2)], lines=lines, units=units)
    with pytest.raises(UnsupportedError, match=f"bus 1 has 1001 {key}"):
        simulate(Scenario(name="hub", grid=grid))
