"""Recordings, read with pandas as a user would, and read back by the product."""

import csv
import json
import re
import shutil
import signal

import numpy as np
import pandas as pd
import pytest

import gridconsensus
from gridconsensus import InputError
from gridconsensus.observe.recording.clock import PlantClock
from gridconsensus.observe.recording.reader import read_recording
from gridconsensus.observe.recording.recorder import recording
from gridconsensus.protocol.plant_messages import EventResult, PhaseEnd
from gridconsensus.runtime.virtual import VirtualGrid
from gridconsensus.scenario.model import Scenario
from support import cli, cli_json, wait_until

TABLES = ["plant.csv", "units.csv", "buses.csv", "events.csv", "phases.csv"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "recording"
    return folder, cli_json("simulate", "demo", "--seed", 7, "--out", folder)


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "copy")


def document(folder, name):
    return json.loads((folder / name).read_text(encoding="utf-8"))


def rewrite(path, change, encoding="utf-8", **dialect):
    with path.open(encoding="utf-8", newline="") as file:
        rows = change(list(csv.reader(file)))
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(rows)


@pytest.mark.long
def test_the_time_series_end_where_the_result_does(original):
    folder, result = original
    assert document(folder, "summary.json") == result
    assert {"version": 1, "mode": "simulate", "seed": 7, "complete": True}.items() <= document(
        folder, "recording.json"
    ).items()
    plant, units, buses, events, phases = (pd.read_csv(folder / name) for name in TABLES)
    assert all(table.time_s.is_monotonic_increasing for table in (plant, units, buses, events))
    np.testing.assert_allclose(plant.groupby("phase").cost.last(), [phase["cost"] for phase in result["phases"]])
    np.testing.assert_allclose(units.groupby("unit").p_mw.last(), [unit["p_mw"] for unit in result["units"]])
    np.testing.assert_allclose(buses.groupby("bus")["lambda"].last(), result["lambda"], rtol=1e-3)
    assert list(phases.rounds) == [phase["rounds"] for phase in result["phases"]]
    assert list(events.time_s) == list(phases.start_s[1:])


def test_unit_outputs_add_up_to_the_generation_at_every_moment(original):
    plant, units = (pd.read_csv(original[0] / name) for name in TABLES[:2])
    wide = units.pivot_table(index="time_s", columns="unit", values="p_mw", aggfunc="last").ffill()
    generation = plant.groupby("time_s").generation_mw.last()
    np.testing.assert_allclose(wide.sum(axis=1), generation[wide.index], atol=1e-6)


def test_a_dropout_shows_in_the_bus_and_unit_tables(original):
    units, buses, events = (pd.read_csv(original[0] / name) for name in TABLES[1:4])
    stop_s, start_s = (events.set_index("do").time_s[kind] for kind in ("stop-agent", "start-agent"))
    assert units.query("running == 0")[["time_s", "unit", "p_mw"]].values.tolist() == [[stop_s, 2, 0]]
    before_the_return = buses[buses.time_s < start_s].drop_duplicates("bus", keep="last").set_index("bus")
    assert before_the_return.online.to_dict() == {1: 1, 2: 0, 3: 1, 4: 1, 5: 1, 6: 1}
    assert set(before_the_return.bus_count.dropna()) == {5}


def test_the_recorded_scenario_and_seed_repeat_the_run(original, tmp_path):
    folder = original[0]
    scenario = Scenario.model_validate_json((folder / "scenario.json").read_bytes())
    gridconsensus.simulate(scenario, seed=document(folder, "recording.json")["seed"], out=tmp_path)
    for name in TABLES:
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def test_a_grid_of_watts_keeps_its_digits(tmp_path):
    bench = {"buses": [{"id": 1, "load_kw": 0.00123456789}], "units": [{"bus": 1, "p_max_kw": 0.01, "c1": 1}]}
    gridconsensus.simulate(bench, out=tmp_path)
    assert read_recording(tmp_path).totals["demand_mw"].values[-1] == pytest.approx(1.23456789e-6, rel=1e-11, abs=0)


def test_each_phases_buses_and_lines_are_kept(tmp_path):
    scenario = gridconsensus.load_scenario("case6ww")
    best = gridconsensus.solve(scenario).phases[0]
    with recording(tmp_path, "simulate", scenario) as recorder:
        grid = VirtualGrid(scenario, watchers=[recorder])
        grid.play()
        recorder.see(grid.now, "plant/phase", PhaseEnd(number=7, phase=best, last=True))
    buses, lines = (pd.read_csv(tmp_path / f"phase_{name}.csv").query("phase == 7") for name in ("buses", "lines"))
    np.testing.assert_allclose(buses[["price", "v_pu"]], [(bus.price, bus.v_pu) for bus in best.buses])
    np.testing.assert_allclose(lines[["mva", "rating_mva"]], [(line.mva, line.rating_mva) for line in best.lines])


def test_a_recording_is_never_written_over(copy):
    before = {path.name: path.read_bytes() for path in copy.iterdir()}
    done = cli("simulate", "case9", "--out", copy)
    assert done.returncode == 2
    assert f"{copy}: this folder already holds a recording" in done.stderr
    assert {path.name: path.read_bytes() for path in copy.iterdir()} == before


def test_a_users_own_files_are_left_alone(write, tmp_path):
    own = write("mine", "units.csv")
    with pytest.raises(InputError, match=r"already holds units\.csv"):
        gridconsensus.simulate("case6ww", out=tmp_path)
    with pytest.raises(InputError, match="it is a file, not a folder"):
        gridconsensus.simulate("case6ww", out=own)
    assert list(tmp_path.iterdir()) == [own]
    assert own.read_text() == "mine"


def test_a_run_that_never_starts_leaves_nothing_in_the_way(tmp_path):
    with pytest.raises(InputError, match="timeout"):
        gridconsensus.simulate("case6ww", timeout=-1, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_text_is_no_formula(tmp_path):
    scenario, text = gridconsensus.load_scenario("case6ww"), '=SUM(1, 2)\n"quoted"'
    with recording(tmp_path, "simulate", scenario) as recorder:
        grid = VirtualGrid(scenario, watchers=[recorder])
        grid.play()
        recorder.see(grid.now, "plant/event", EventResult(time_s=grid.now, error=text))
    assert list(pd.read_csv(tmp_path / "events.csv").error) == ['\'=SUM(1, 2) "quoted"']
    assert read_recording(tmp_path).marks == []


def test_time_goes_on_rising_after_a_late_join_and_a_plant_restart():
    clock = PlantClock()
    assert clock.follow(now=0.0, time_s=40.0) == 40  # retained since the grid came to rest
    assert clock.follow(now=2.0, time_s=100.0) == 100
    assert clock.of_arrival(3.0) == 101
    assert clock.follow(now=12.0, time_s=5.0) == 110
    assert (clock.of_plant(6.0), clock.of_arrival(13.0)) == (111, 111)


def test_time_follows_a_plant_that_runs_fast_and_jumps():
    clock = PlantClock()
    clock.speed = 60
    clock.follow(now=5.0, time_s=0.0)
    assert clock.of_arrival(6.0) == 60
    assert clock.follow(now=6.0, time_s=3600.0) == 3600
    assert clock.of_arrival(6.5) == 3630


def test_a_grid_at_rest_adds_no_rows_but_the_last(tmp_path):
    scenario, sizes = gridconsensus.load_scenario("case6ww"), []
    with recording(tmp_path, "simulate", scenario) as recorder:
        grid = VirtualGrid(scenario, watchers=[recorder])
        grid.play()
        grid.advance(60)  # the meters' first refresh brings the last changes that were too small to report
        for _ in range(2):
            grid.advance(60)
            sizes.append(sum(path.stat().st_size for path in tmp_path.iterdir()))
    assert sizes[0] == sizes[1]
    assert read_recording(tmp_path).span_s[1] == pytest.approx(grid.now, abs=1.5)


@pytest.mark.long
def test_a_killed_run_and_a_late_recorder_both_leave_recordings_that_open(processes, broker, tmp_path):
    def phases_in(folder):
        return (folder / "phases.csv").exists() and len(pd.read_csv(folder / "phases.csv"))

    killed, late = tmp_path / "killed", tmp_path / "late"
    run = processes.gridconsensus("run", "case6ww", "--hold", "--broker", broker.url, "--out", killed)
    wait_until(lambda: "start: converged" in run.log.read_text(), describe=run.log.read_text)
    recorder = processes.gridconsensus("record", "--out", late, "--broker", broker.url)
    wait_until((late / "scenario.json").exists, describe=recorder.log.read_text)
    assert cli("inject", "scale-load", "--factor", 1.1, "--broker", broker.url).returncode == 0
    wait_until(lambda: phases_in(late) == 1 and phases_in(killed) == 2)
    recorder.send_signal(signal.SIGTERM)
    assert recorder.wait(60) == 0
    processes.close()

    assert document(late, "summary.json")["demand_mw"] == pytest.approx(231)
    assert not (killed / "summary.json").exists()
    for folder, complete in ((killed, False), (late, True)):
        read = read_recording(folder)
        assert read.manifest.complete is complete
        assert read.totals["demand_mw"].values[[0, -1]] == pytest.approx([210, 231])
        assert [mark.label for mark in read.marks] == ["load ×1.1"]
        assert len(read.prices) == 6


@pytest.mark.long
def test_recording_a_grid_that_is_not_there_says_so(broker, tmp_path):
    done = cli("record", "--out", tmp_path / "none", "--seconds", 0.2, "--broker", broker.url)
    assert done.returncode == 1
    assert "no plant ran the grid 'main'" in done.stderr
    assert not (tmp_path / "none").exists()


def test_half_a_row_at_the_end_of_an_unfinished_recording_is_left_out(copy):
    whole = read_recording(copy).totals["cost"].values
    (copy / "recording.json").write_text(json.dumps(document(copy, "recording.json") | {"complete": False}))
    (copy / "plant.csv").write_bytes((copy / "plant.csv").read_bytes()[:-20])
    assert list(read_recording(copy).totals["cost"].values) == list(whole[:-1])


def with_decimal_commas(rows):
    return [[cell.replace(".", ",") if re.fullmatch(r"[-+.e\d]+", cell) else cell for cell in row] for row in rows]


def with_formatted_ids(rows):
    ids = [index for index, heading in enumerate(rows[0]) if heading in ("bus", "unit")]
    return [rows[0], *([f"{cell}.00" if index in ids else cell for index, cell in enumerate(row)] for row in rows[1:])]


@pytest.mark.parametrize(
    ("change", "saved_as"),
    [
        (with_decimal_commas, {"delimiter": ";", "encoding": "cp1252"}),
        (with_formatted_ids, {"delimiter": "\t", "encoding": "utf-16"}),
        (lambda rows: [["My run"], [], *([*row[::-1], "note"] for row in rows), [""] * 4], {"encoding": "utf-8-sig"}),
    ],
)
def test_tables_that_a_spreadsheet_saved_again_read_the_same(original, copy, change, saved_as):
    for name in TABLES:
        rewrite(copy / name, change, **saved_as)
    before, after = read_recording(original[0]), read_recording(copy)
    for part in ("totals", "outputs", "prices", "bus_counts", "phases", "marks"):
        np.testing.assert_equal(getattr(after, part), getattr(before, part))


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "message"),
    [
        ("plant.csv", r"\n0,0,210", "\n0,0,n/a", "plant.csv, line 2, column demand_mw: 'n/a' is not a number"),
        ("plant.csv", r"\n0,0,210", "\n0,0,", "line 2, column demand_mw: the cell is empty"),
        ("plant.csv", r"\n0,0,210", "\n0,0,210,5", "line 2: the row has more cells than the header"),
        ("plant.csv", r"\n0,0,210", '\n0,0,"210', "line 2: a quote is not closed"),
        ("plant.csv", r"(?s)\n.*", "\n", "there are no rows"),
        ("units.csv", "p_mw", "power", "line 1: the header needs one column named p_mw"),
        ("recording.json", '"version": 1', '"version": 2', "reads format 1, not 2"),
        ("scenario.json", r"\}\s*$", "", "scenario.json: this is not JSON"),
    ],
)
def test_damage_is_named(copy, name, pattern, replacement, message):
    text = (copy / name).read_text(encoding="utf-8")
    (copy / name).write_text(re.sub(pattern, replacement, text, count=1), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)):
        read_recording(copy)


def test_decimals_that_a_spreadsheet_took_for_thousands_are_refused(copy):
    rewrite(copy / "plant.csv", lambda rows: [*rows, ["9.5", "3", "252", "1.019.211.281", *"0000"]], delimiter=";")
    with pytest.raises(InputError, match=r"column losses_mw: '1.019.211.281' and .* differ in their decimal mark"):
        read_recording(copy)
