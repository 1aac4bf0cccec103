"""No tolerance or default step is absolute."""

import pytest

from gridconsensus import InputError, load_scenario, simulate
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.grid.sizes import PowerScale
from gridconsensus.protocol.events import Event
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


def scaled(scenario, factor):
    """The same grid in per unit and at the same prices, with all power multiplied."""

    def times(record, **powers):
        return record.model_copy(
            update={key: getattr(record, key) and getattr(record, key) * factor**power for key, power in powers.items()}
        )

    grid = scenario.grid
    limits = dict.fromkeys(("p_min_mw", "p_max_mw", "p_mw", "q_mvar", "q_min_mvar", "q_max_mvar", "c0"), 1)
    tables = {
        "buses": tuple(times(bus, load_mw=1, load_mvar=1, shunt_mw=1, shunt_mvar=1) for bus in grid.buses),
        "lines": tuple(times(line, rating_mva=1) for line in grid.lines),
        "units": tuple(times(unit, c2=-1, **limits) for unit in grid.units),
    }
    return scenario.model_copy(update={"grid": times(grid, base_mva=1).model_copy(update=tables)})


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
