import pytest
from pydantic import ValidationError

from gridconsensus.grid.model import Bus, Grid, Line


def grid_of(*lines, kv=(0.4, 0.4)):
    buses = [{"id": number, "kv": value} for number, value in enumerate(kv, 1)]
    return Grid(buses=buses, lines=[{"between": (1, 2), **line} for line in lines], base_mva=0.1)


def test_a_line_without_an_id_gets_its_position_or_the_next_free_number():
    grid = grid_of({}, {}, {"id": 2}, {"id": "cable"}, {})
    assert [line.id for line in grid.lines] == ["1", "3", "2", "cable", "5"]


def test_ohms_become_per_unit():
    grid = grid_of({"r_ohm": 0.16, "x_ohm": 0.08}, {"r_ohm": 0.8}, {"x_ohm": 1.6}, {})
    assert [complex(line.r_pu, line.x_pu) for line in grid.lines] == pytest.approx([0.1 + 0.05j, 0.5, 1j, 0.1j])
    assert Grid.model_validate_json(grid.model_dump_json()) == grid


def test_a_line_in_ohms_survives_the_wire():
    line = Line(between=(1, 2), r_ohm=0.2)
    assert Line.model_validate_json(line.model_dump_json(exclude_none=True)) == line


@pytest.mark.parametrize(
    ("lines", "kv", "message"),
    [
        ([{"id": 7}, {"id": "7"}], (1, 1), "lines: the id 7 is used 2 times"),
        ([{}, {"r_ohm": 1}], (0.4, None), r"lines\[2\]: r_ohm and x_ohm need the kv of bus 2"),
        ([{"r_ohm": 1}], (20, 0.4), "ambiguous between 20 kV and 0.4 kV"),
        ([{"r_ohm": 1, "x_pu": 0.1}], (1, 1), "but not both"),
        ([{"r_ohm": 1}], (1e-200, 1e-200), "out of range"),
    ],
)
def test_bad_lines_are_refused(lines, kv, message):
    with pytest.raises(ValidationError, match=message):
        grid_of(*lines, kv=kv)


def test_voltage_bounds_must_be_in_order():
    with pytest.raises(ValidationError, match=r"v_min_pu 1\.1 is above v_max_pu 0\.9"):
        Bus(id=1, v_min_pu=1.1, v_max_pu=0.9)
