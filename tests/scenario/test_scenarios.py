import codecs

import pytest

import reference
from gridconsensus import InputError, load_scenario, simulate, solve
from gridconsensus.scenario.sources import bundled
from support import cli, cli_json

CASE = 'case = "case6ww"\n'
KEYS = {"status", "algorithm", "lambda", "cost", "demand_mw", "losses_mw", "mismatch_mw", "rounds", "seconds"}
KEYS |= {"messages", "bytes", "units"}


@pytest.mark.parametrize("name", bundled())
def test_each_bundled_scenario_is_valid_and_listed(name):
    scenario = load_scenario(name)
    scenario.check_algorithm()
    assert scenario.title


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "give a case"),
        ("case = \n", "line 1"),
        (CASE + "colour = 1", "colour: unknown key"),
        (CASE + "version = 2", "version"),
        ('case = "missing.m"', "missing.m"),
        (CASE + 'losses = "dc"', 'losses: give "ac"'),
        (CASE + "losses = -1", "losses"),
        (CASE + 'losses = "b-matrix"', "b_matrix"),
        (CASE + "b_matrix = { b = [[1]] }", "3 × 3"),
        (CASE + "network.drop = 1.5", "network.drop"),
        (CASE + "network.drop = nan", "network.drop"),
        (CASE + "timing.period_s = 0", "period_s"),
        (CASE + "timing.bus_count = 2", "timing.bus_count: unknown key"),
        (CASE + "external.agents = [9]", "external.agents: there is no bus 9"),
        (CASE + 'events = [{ do = "explode" }]', "events[1].do"),
        (CASE + 'events = [{ do = "scale-load" }]', "events[1]: scale-load needs factor"),
        (CASE + 'events = [{ do = "scale-load", factor = "big" }]', "events[1].factor"),
        (CASE + 'events = [{ do = "scale-load", factor = 1, at = "soon" }]', 'events[1].at: give "settled"'),
        (CASE + 'events = [{ do = "stop-agent", bus = 1, factor = 2 }]', "takes no factor"),
        (CASE + 'events = [{ do = "stop-agent", bus = 9 }]', "events[1] (stop agent 9): there is no bus 9"),
        (CASE + 'events = [{ do = "open-line", between = [1, 6] }]', "no line between buses 1 and 6"),
        (
            CASE + 'events = [{ do = "trip-unit", unit = 1, at = 5 }, { do = "trip-unit", unit = 2, at = 1 }]',
            "events[2].at",
        ),
        (CASE + "units = [{ id = 1, p_min_mw = 500 }]", "units[1]: unit 1: p_min_mw 500 is above"),
        (CASE + "units = [{ bus = 9, p_max_mw = 5 }]", "there is no bus 9"),
        (CASE + "units = [{ bus = 1, p_max_mw = 9, c2 = -1 }]", "units[1].c2"),
        (CASE + "units = [{ bus = 1, p_max_mw = 9, points = [[0, 0], [5, 50], [9, 51]] }]", "not convex"),
        ('buses = [{ id = "a/#" }]', "buses[1].id: 'a/#' is not an id"),
        ("buses = [{ id = 1 }, { id = 1 }]", "used 2 times"),
        (CASE + 'algorithm = "magic"', "there is no algorithm 'magic'"),
        (CASE + "options.gain = 1", "options.gain: unknown key"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(write, text, message):
    path = write(text)
    with pytest.raises(InputError) as error:
        simulate(path)
    assert str(path) in str(error.value) and message in str(error.value)


@pytest.mark.sample(quick=1)
@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "case7"],
        ["simulate", "missing.toml"],
        ["simulate", "--drop", "2"],
        ["simulate", "--load-scale", "nan"],
        ["simulate", "--timeout", "-1"],
        ["run", "--grid", "a/#"],
        ["run", "--broker", "http://127.0.0.1"],
        ["inject", "scale-load"],
        ["agent", "case6ww", "--bus", "9"],
        ["agent", "--bus", "7", "--connect", "5", "--unit", "c2=1"],
    ],
    ids=" ".join,
)
def test_bad_input_gives_status_2_and_no_traceback(arguments):
    done = cli(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: ") and "Traceback" not in done.stderr


@pytest.mark.parametrize(("encoding", "mark"), [("utf-8", codecs.BOM_UTF8), ("utf-16", b""), ("latin-1", b"")])
def test_encodings_and_line_ends(tmp_path, encoding, mark):
    path = tmp_path / "s.toml"
    path.write_bytes(mark + 'title = "Süd"\r\ncase = "case6ww"\r\n'.encode(encoding))
    assert load_scenario(path).title == "Süd"


@pytest.mark.long
def test_the_json_result_follows_the_contract():
    result = cli_json("simulate")
    assert [phase["label"] for phase in result["phases"]] == ["start", "load ×1.2", "stop agent 2", "start agent 2"]
    assert all(phase.keys() >= KEYS for phase in result["phases"])
    assert {key: result[key] for key in KEYS} == {key: result["phases"][-1][key] for key in KEYS}
    assert result["units"][0].keys() == {"id", "bus", "p_mw", "q_mvar", "running"}
    assert cli_json("solve", "demo").keys() >= KEYS


@pytest.mark.long
def test_the_seed_decides_the_result():
    first, again, other = (
        cli("simulate", "case14", "--drop", 0.3, "--seed", seed, "--json").stdout for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_run_that_is_out_of_time_says_so():
    result = cli_json("simulate", "case30", "--timeout", 0.1, status=1)
    assert result["status"] == "not-converged" and "cut short" in result["warnings"][0]


def test_a_grid_without_a_power_flow_solution_ends_and_recovers(write):
    steps = '[{ do = "scale-load", factor = 20 }, { do = "scale-load", factor = 0.05 }]'
    _, broken, recovered = simulate(write(f"{CASE}events = {steps}")).phases
    assert broken.status == "infeasible" and any("no power-flow solution" in text for text in broken.warnings)
    reference.check_ac(recovered, "case6ww", 1, optimal=True)


@pytest.mark.study
def test_a_grid_whose_messages_are_all_lost_still_ends():
    result = simulate("case6ww", drop=1)
    assert abs(result.mismatch_mw) < 0.21 and result.cost > result.optimum_cost + 0.5


def test_timed_and_simultaneous_events(write):
    path = write(f"""{CASE}
        events = [
            {{ at = 3, do = "set-load", bus = 4, load_mw = 100 }},
            {{ at = 3, do = "trip-unit", unit = 1 }},
            {{ at = "settled", do = "restore-unit", unit = 1 }},
            {{ at = "same", do = "scale-load", factor = 1, of = "base" }},
        ]""")
    phases = simulate(path).phases
    assert [phase.demand_mw for phase in phases] == [210, 240, 210]
    assert phases[1].start_s == pytest.approx(3, abs=0.01)
    assert [phase.cost for phase in phases] == reference.cost([phase.cost for phase in solve(path).phases])


@pytest.mark.parametrize(
    ("table", "demands"),
    [("Week 12\n\ntime;factor\n0;1,1\n\n2;1,2\n4;0,9\n", [231, 252, 189]), ("time,4,5\n2,80,90\n", [210, 240])],
)
def test_a_load_profile(write, table, demands):
    write(table, "load.csv")
    phases = simulate(write(CASE + 'profile = "load.csv"')).phases
    assert [phase.demand_mw for phase in phases] == pytest.approx(demands)
    assert all(phase.cost == reference.cost(phase.optimum_cost) for phase in phases)


def test_a_title_is_shown_as_text(write):
    assert "[bold]x[/] :smile:" in cli("solve", write(CASE + 'title = "[bold]x[/] :smile:"')).stdout
