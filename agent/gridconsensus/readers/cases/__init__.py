"""Read MATPOWER, PYPOWER and pandapower cases. No code from a case file is ever executed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridconsensus.errors import InputError
from gridconsensus.grid.model import Grid
from gridconsensus.readers.cases.bundled import pypower_case_names, read_bundled
from gridconsensus.readers.cases.convert import UNLIMITED_MW, Case, to_case
from gridconsensus.readers.cases.m_file import read_m_file
from gridconsensus.readers.cases.py_file import read_py_file
from gridconsensus.readers.cases.tables import Tables, plain_fields
from gridconsensus.readers.notices import some_of

__all__ = [
    "CASE_SUFFIXES",
    "UNLIMITED_MW",
    "Case",
    "CaseSource",
    "how_to_convert",
    "is_case",
    "is_pandapower",
    "load_case",
    "no_costs",
    "pypower_case_names",
    "read_case",
]

CaseSource = str | Path | Mapping[str, Any]
CASE_SUFFIXES = (".m", ".mat", ".py", ".json")
_OTHER_TOOLS = {".raw": "PSS/E", ".rawx": "PSS/E", ".sav": "PSS/E", ".nc": "PyPSA", ".h5": "PyPSA"}


def read_case(source: CaseSource) -> Grid:
    """Read a PYPOWER case by its name, a case file by its path, a PYPOWER case dict or a pandapower network."""
    case = load_case(source)
    if case.unpriced:
        raise InputError(f"{case.source}: {no_costs(case.unpriced)}")
    return case.grid


def load_case(source: CaseSource) -> Case:
    """As `read_case`, but the case may lack costs."""
    if isinstance(source, Mapping):
        if not is_pandapower(source):
            return to_case(Tables("the case dict", plain_fields(source)))
        from gridconsensus.readers.pandapower import from_network

        return from_network(source)
    path = Path(source)
    match path.suffix.lower():
        case ".m":
            return to_case(read_m_file(path))
        case ".py":
            return to_case(read_py_file(path))
        case ".mat":
            # SciPy is slow to import, and only this format needs it.
            from gridconsensus.readers.cases.mat_file import read_mat_file

            return to_case(read_mat_file(path))
        case ".json":
            from gridconsensus.readers.pandapower import from_json_file

            return from_json_file(path)
    names = pypower_case_names()
    if str(source) not in names:
        usual = f"a case is a .m, .mat, .py or pandapower .json file, or one of {', '.join(names)}"
        raise InputError(f"{source}: {how_to_convert(path) or usual}")
    return to_case(read_bundled(str(source)))


def is_case(keys: Mapping[str, Any]) -> bool:
    """Whether a dict is a PYPOWER case or a pandapower network, rather than a scenario."""
    return "baseMVA" in keys or "bus" in keys


def is_pandapower(source: CaseSource | None) -> bool:
    """Whether `load_case` takes it for such a network."""
    return "ext_grid" in source if isinstance(source, Mapping) else Path(source or "").suffix.lower() == ".json"


def no_costs(units: tuple[str, ...]) -> str:
    return (
        f"the case has no costs (no gencost table) for units {some_of(units)}; give them in a scenario, "
        f'as units = [{{ id = {units[0]}, c1 = 30 }}] or unit_table = "costs.csv"'
    )


def how_to_convert(path: Path) -> str | None:
    tool = _OTHER_TOOLS.get(path.suffix.lower())
    return tool and f"{tool} files are not read; docs/case-files.md says how to convert one"
