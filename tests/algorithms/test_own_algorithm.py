"""Plugging in a method, with the example that the docs point to."""

import os

import pytest

from gridconsensus import InputError, load_scenario
from gridconsensus.algorithms.registry import find_algorithm
from support import ROOT, cli_json

EXAMPLES = ROOT / "examples"


def test_the_example_is_short():
    assert len((EXAMPLES / "my_algorithm.py").read_text(encoding="utf-8").splitlines()) < 50


@pytest.mark.long
@pytest.mark.parametrize("command", ["simulate", "run"])
def test_the_example_runs_from_the_working_directory(command):
    # PYTHONSAFEPATH keeps the working directory off the path, as it is for the installed command.
    flags = ("--algorithm", "my_algorithm:EqualShares")
    result = cli_json(command, "demo", *flags, cwd=EXAMPLES, env=os.environ | {"PYTHONSAFEPATH": "1"})
    assert [phase["status"] for phase in result["phases"]] == ["converged"] * 4
    units = zip(load_scenario("demo").grid.units, result["units"], strict=True)
    shares = [(output["p_mw"] - unit.p_min_mw) / unit.range_mw for unit, output in units]
    assert shares == pytest.approx([shares[0]] * 3, abs=1e-4)


@pytest.mark.long
def test_an_entry_point_adds_a_method_to_run_and_compare(tmp_path):
    (metadata := tmp_path / "shares-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: shares\nVersion: 1.0\n")
    entries = ["shares = my_algorithm:EqualShares", "broken = absent_module:Method", "offer-consensus = absent:Method"]
    (metadata / "entry_points.txt").write_text("\n".join(["[gridconsensus.algorithms]", *entries]))
    paths = filter(None, [str(tmp_path), str(EXAMPLES), os.environ.get("PYTHONPATH")])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    assert cli_json("run", "case6ww", "--algorithm", "shares", env=env)["status"] == "converged"
    comparison = cli_json("compare", "case6ww", env=env)
    assert comparison["methods"][-1]["algorithm"] == "shares"
    assert list(comparison["left_out"]) == ["broken"]
    assert "cannot import absent_module" in comparison["left_out"]["broken"]


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("nonesuch", "choose from offer-consensus, .*, or give module:Class"),
        ("folder/file.py:Method", "write module:Class"),
        ("absent_module:Method", "cannot import absent_module: ModuleNotFoundError"),
        ("raises:Method", "cannot import raises: ZeroDivisionError"),
        ("flawed:Absent", "the module flawed has no Absent"),
        ("flawed:Step", "not a subclass of gridconsensus.algorithms.Algorithm"),
        ("flawed:Idle", "Idle must define step"),
        ("flawed:Nameless", "Nameless must set `name`"),
    ],
)
def test_a_bad_reference_is_explained(name, complaint, write, tmp_path, monkeypatch):
    write("1 / 0", "raises.py")
    classes = "class Idle(Algorithm): name = 'idle'\nclass Nameless(Algorithm):\n def step(self, view): return Step()"
    write(f"from gridconsensus.algorithms import Algorithm, Step\n{classes}", "flawed.py")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=complaint):
        find_algorithm(name)
