"""The package as a user installs it, and its layout."""

import ast
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from graphlib import TopologicalSorter

import pytest

import reference
from support import ROOT, cli, require

PACKAGE = ROOT / "agent/gridconsensus"
LAYERS = ["errors", "grid", "readers", "protocol", "algorithms", "bus", "judge", "plant", "scenario", "site", "runtime"]
LAYERS += ["bridge", "observe", "api", "cli"]
RELEASED_ALIASES = {PACKAGE / "grid/cases.py", PACKAGE / "grid/profile.py"}
INPUT_AND_OUTPUT = {"asyncio", "socket", "time", "aiomqtt", "paho", "subprocess", "os"}


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.long
def test_installed_outside_the_checkout_it_runs_its_bundled_scenarios(tmp_path, origin):
    copy, target = tmp_path / "source", tmp_path / "installed"
    for folder in ("agent", "scenarios"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
        (requirement,) = (copy / "dist").glob("*.whl")
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "."],
        ):
            call(require("git"), *command, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        target,
        requirement,
    )
    shutil.rmtree(copy)
    # -S keeps an editable install of the checkout out of sight; the dependencies are put back by hand.
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": os.pathsep.join([str(target), sysconfig.get_path("purelib")])}
    python = [sys.executable, "-S"]
    assert call(*python, "-c", "import gridconsensus as g; print(g.__file__)", env=env, cwd=tmp_path).startswith(
        str(target)
    )
    command = [*python, target / "bin/gridconsensus"]
    listing = call(*command, "list", env=env, cwd=tmp_path)
    assert all(path.stem in listing for path in (ROOT / "scenarios").glob("*.toml"))
    result = json.loads(call(*command, "run", "binetti-1", "--json", env=env, cwd=tmp_path))
    assert [unit["p_mw"] for unit in result["units"]] == reference.mw(reference.STUDIES["binetti-1"][0])


def imports_of(path):
    """Wherever they stand. `from a import b` gives a.b, since b may be a module."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        match node:
            case ast.Import(names=names):
                found |= {alias.name for alias in names}
            case ast.ImportFrom(module=module, names=names):
                found |= {f"{module}.{alias.name}" for alias in names}
            case ast.Call(func=ast.Name(id="import_module"), args=[ast.Constant(value=module)]):
                found.add(module)
    return found


@pytest.mark.long
def test_no_modules_import_each_other_in_a_circle():
    named = {
        ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): imports_of(path)
        for folder in (PACKAGE.parent, ROOT / "benchmarks")
        for path in folder.rglob("*.py")
    }
    imports = {module: {n if n in named else n.rpartition(".")[0] for n in names} for module, names in named.items()}
    assert "chaos" in imports["chaos_variants"] and "gridconsensus.api" in imports["gridconsensus"]
    TopologicalSorter(imports).prepare()  # raises CycleError, which lists the circle


@pytest.mark.sample(quick=12)
@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way_and_the_machines_do_no_input_or_output(layer):
    paths = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    imported = {module for path in set(paths) - RELEASED_ALIASES for module in imports_of(path)}
    ours = {module.split(".")[1] for module in imported if module.startswith("gridconsensus.")}
    assert paths and ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in ("protocol", "algorithms", "bus", "judge", "plant", "site"):
        assert not {module.split(".")[0] for module in imported} & INPUT_AND_OUTPUT


@pytest.mark.parametrize("layer", ["bus", "judge", "plant", "site"])
def test_no_part_sets_the_attributes_of_another(layer):
    stores = (
        f"{path.name}:{node.lineno}"
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and isinstance(node.value, ast.Attribute)
    )
    assert not list(stores)


def test_an_agent_loads_no_solver():
    script = """
import sys
from gridconsensus.cli.main import build_app
from gridconsensus.algorithms.registry import algorithm_names, find_algorithm
import gridconsensus.runtime.processes.jobs
build_app(), [find_algorithm(name) for name in algorithm_names()]
print(*sys.modules)
"""
    loaded = set(call(sys.executable, "-c", script).split())
    assert "gridconsensus.bus.agent" in loaded
    assert not loaded & {"scipy", "pypower", "gridconsensus.grid.central.optimum", "gridconsensus.plant.physics"}


def test_the_schemas_in_the_docs_are_those_of_the_models(tmp_path):
    assert cli("schemas", tmp_path).returncode == 0
    written, kept = (
        {path.name: json.loads(path.read_bytes()) for path in folder.iterdir()}
        for folder in (tmp_path, ROOT / "docs/schemas")
    )
    assert kept == written
