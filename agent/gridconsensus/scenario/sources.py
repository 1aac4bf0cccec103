"""Turns what a user names or hands in, such as a bundled scenario, a case or a file, into a scenario."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from gridconsensus.algorithms.registry import name_of
from gridconsensus.errors import InputError, explain
from gridconsensus.grid.model import Grid
from gridconsensus.protocol.timing import Timing
from gridconsensus.readers.cases import (
    CASE_SUFFIXES,
    CaseSource,
    how_to_convert,
    is_case,
    is_pandapower,
    pypower_case_names,
    read_case,
)
from gridconsensus.readers.cases.limits import FILE_BYTES
from gridconsensus.readers.text import parsed_json, read_text, read_toml
from gridconsensus.scenario.document import Document
from gridconsensus.scenario.model import Scenario

Source = str | os.PathLike[str] | Mapping[str, Any] | Grid | Scenario

DEFAULT_SOURCE = "demo"
_MOST_BYTES = 20_000_000


def bundled() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "scenarios" if (package / "scenarios").is_dir() else package.parents[1] / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: Source) -> Scenario:
    """Read a bundled scenario, a PYPOWER case, a scenario or case file, a dict of either, or a pandapower network."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Grid):
        return _of_grid(source, "grid")
    if isinstance(source, Mapping):
        if is_case(source):
            return _of_case(source, str(source.get("name") or "case"))
        return _of_keys(_as_in_a_file(source), "scenario", Path())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a source is a name, a path, a dict or a pandapower network, not a {type(source).__name__}; "
            "docs/case-files.md says how to come from other tools"
        )
    return _of_name(source)


def _of_name(source: str | os.PathLike[str]) -> Scenario:
    path, name, scenarios = Path(source), os.fspath(source), bundled()
    if source in scenarios:
        return _of_keys(read_toml(scenarios[name], _MOST_BYTES), name, scenarios[name].parent)
    if path.suffix.lower() == ".toml":
        return _of_keys(read_toml(path, _MOST_BYTES), str(path), path.parent)
    if path.suffix.lower() == ".json":
        keys = parsed_json(read_text(path, FILE_BYTES), path)
        if not isinstance(keys, dict):
            raise InputError(f"{path}: a scenario is a JSON object, not a {type(keys).__name__}")
        if "_class" not in keys:  # which marks pandapower's files
            return _of_case(keys, name) if is_case(keys) else _of_keys(keys, str(path), path.parent)
    if source in pypower_case_names() or path.suffix.lower() in CASE_SUFFIXES:
        return _of_case(path if path.suffix else name, name)
    near = difflib.get_close_matches(name, [*scenarios, *pypower_case_names()], n=1)
    raise InputError(
        f"{name}: not a bundled scenario, a PYPOWER case, or a .toml, .m, .mat, .py or .json file; "
        + (
            how_to_convert(path)
            or (f"did you mean {near[0]}?" if near else "`gridconsensus list` shows what is bundled")
        )
    )


def _of_case(case: CaseSource, name: str) -> Scenario:
    return _of_grid(read_case(case), name).model_copy(update={"rates_currents": is_pandapower(case)})


def _of_grid(grid: Grid, name: str) -> Scenario:
    return Scenario(name=name, grid=grid, timing=Timing.suited_to(len(grid.buses)))


def _of_keys(keys: dict[str, Any], name: str, folder: Path) -> Scenario:
    """With the key `grid`, it is a scenario as `compose` and recordings store it, with its files read in."""
    try:
        if isinstance(keys.get("grid"), dict):
            return Scenario.model_validate(keys)
        return Document.model_validate(keys).scenario(name, folder)
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error)}") from None
    except (InputError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None


def _as_in_a_file(value: Any) -> Any:
    """Programs also hold paths, NumPy's numbers and tables in DataFrames."""
    if isinstance(value, Mapping):
        return {
            key: item if key == "case" and isinstance(item, Mapping) else _as_in_a_file(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return list(map(_as_in_a_file, value))
    if isinstance(value, type):
        return name_of(value)
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if hasattr(value, "columns") and hasattr(value, "iterrows"):
        rows = (value.reset_index() if value.index.name == "id" else value).to_dict("records")
        return [
            {key: cell for key, cell in row.items() if cell is not None and cell == cell} for row in _as_in_a_file(rows)
        ]
    if hasattr(value, "tolist"):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
