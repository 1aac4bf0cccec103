"""Sweeps, and methods that are given as classes."""

import csv
import os

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from gridconsensus import InputError, compare, plot_sweep, run, simulate, sweep
from gridconsensus.algorithms import Record
from gridconsensus.algorithms.offer_consensus import OfferConsensus
from gridconsensus.algorithms.registry import parse_options
from support import ROOT, cli


def test_each_combination_is_a_row_with_the_figures_of_that_simulation_and_a_failure_is_one_too():
    runs = sweep("case6ww", workers=1, seed=np.arange(2), drop=[0.3, 2], links={"round": "ring"})
    assert runs[["seed", "drop", "links", "status"]].to_numpy().tolist() == [
        [seed, drop, "round", status] for seed in (0, 1) for drop, status in ((0.3, "converged"), (2, "failed"))
    ]
    alone = simulate({"case": "case6ww", "network": {"links": "ring"}}, drop=0.3, seed=1)
    assert (runs.rounds[2], runs.messages[2], runs.cost[2]) == (alone.rounds, alone.messages, alone.cost)
    assert "network.drop" in runs.error[1] and np.isnan(runs.rounds[1])
    assert plot_sweep(runs, "drop").axes[0].get_lines()[0].get_ydata().tolist() == [runs.rounds.median()]


def test_an_option_is_an_axis_for_the_methods_that_have_it():
    runs = sweep("case6ww", workers=1, algorithm=["lambda-consensus", "tree-clearing"], gain=[0.05, 0.15])
    assert runs.rounds[0] > runs.rounds[1] and runs.rounds[2] == runs.rounds[3]
    with pytest.raises(InputError, match="a sweep has no axis gain; it has algorithm"):
        sweep("case6ww", gain=[0.1])


@pytest.mark.long
def test_a_comparison_takes_options_and_gives_its_traces():
    comparison = compare("case6ww", algorithms=["lambda-consensus", OfferConsensus], options={"gain": 0.05})
    slow = simulate("case6ww", algorithm="lambda-consensus", options={"gain": 0.05})
    assert comparison.to_frame().rounds["lambda-consensus"] == slow.rounds
    last = comparison.to_frame("traces").groupby("algorithm").last()
    assert last.cost_gap["lambda-consensus"] == pytest.approx(slow.cost_gap) and "offer-consensus" in last.index
    with pytest.raises(InputError, match=r"none of the methods has the option offer-consensus\.gain"):
        compare("case6ww", options={"offer-consensus.gain": 0.05})


def test_a_whole_number_will_do_for_a_text_option():
    class Options(Record):
        attacker: str | None = None

    class Method(OfferConsensus):
        options_model = Options

    assert parse_options(Method, {"attacker": 4}).attacker == "4"


@pytest.mark.long
def test_a_class_of_this_process_plays_in_others_and_one_that_dies_there_is_a_row():
    class Local(OfferConsensus):
        name = "local"

    class Fatal(OfferConsensus):
        def step(self, view):
            os._exit(1)

    result = run("case6ww", algorithm=Local)
    assert (result.status, result.algorithm) == ("converged", "local")
    runs = sweep("case6ww", workers=2, algorithm=[Fatal, Local])
    assert runs[["algorithm", "status"]].to_numpy().tolist() == [["Fatal", "failed"], ["local", "converged"]]


@pytest.mark.long
def test_the_command_writes_a_table_and_a_figure(tmp_path):
    files = ("--out", tmp_path / "runs.csv", "--plot", tmp_path / "runs.svg")
    done = cli("sweep", "case6ww", "links=lines,ring", "seed=1..2", "--workers", 1, *files)
    assert done.returncode == 0 and done.stdout.count("2 of 2") == 2 and "4 of 4 runs" in done.stderr
    with (tmp_path / "runs.csv").open() as file:
        assert [row["links"] + row["seed"] for row in csv.DictReader(file)] == ["lines1", "lines2", "ring1", "ring2"]
    assert (tmp_path / "runs.svg").stat().st_size


@pytest.mark.long
def test_the_notebook_makes_a_papers_three_figures(tmp_path):
    notebook = nbformat.read(ROOT / "examples/paper.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    said = "".join(output.get("text", "") for output in outputs)
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3 and "failed" not in said
    assert "defence = False: not-converged" in said and "defence = True: converged\n  bus 4 claims" in said
