"""Turns what a user names, a bundled scenario, a PYPOWER case or a file, into a scenario."""

import difflib
import tomllib
from pathlib import Path

from pydantic import ValidationError

from gridconsensus.errors import InputError, explain
from gridconsensus.grid.readers.cases import pypower_case_names, read_case
from gridconsensus.grid.readers.text import read_text
from gridconsensus.protocol.timing import Timing
from gridconsensus.scenario.document import Document
from gridconsensus.scenario.model import Scenario

DEFAULT_SOURCE = "demo"
_MOST_BYTES = 20_000_000


def bundled() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "scenarios" if (package / "scenarios").is_dir() else package.parents[1] / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: str | Path | Scenario) -> Scenario:
    """Read a bundled scenario, a PYPOWER case, a `.toml` scenario or a MATPOWER `.m` or `.mat` file."""
    if isinstance(source, Scenario):
        return source
    path, scenarios = Path(source), bundled()
    if source in scenarios:
        return _read_document(scenarios[str(source)], str(source))
    if path.suffix.lower() == ".toml":
        return _read_document(path, str(path))
    if path.suffix.lower() == ".json":
        return _read_resolved(path)
    if source in pypower_case_names() or path.suffix.lower() in (".m", ".mat"):
        grid = read_case(path if path.suffix else str(source))
        return Scenario(name=str(source), grid=grid, timing=Timing.suited_to(len(grid.buses)))
    near = difflib.get_close_matches(str(source), [*scenarios, *pypower_case_names()], n=1)
    raise InputError(
        f"{source}: not a bundled scenario, a PYPOWER case, or a .toml, .m or .mat file; "
        + (f"did you mean {near[0]}?" if near else "`gridconsensus list` shows what is bundled")
    )


def _read_resolved(path: Path) -> Scenario:
    """A scenario as `compose` and recordings store it, with its case and profile read in."""
    try:
        return Scenario.model_validate_json(read_text(path, _MOST_BYTES))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def _read_document(path: Path, name: str) -> Scenario:
    text = read_text(path, _MOST_BYTES)
    try:
        return Document.model_validate(tomllib.loads(text)).scenario(name, path.parent)
    except ValidationError as error:
        raise InputError(f"{name}: {explain(error)}") from None
    except (InputError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None
    except RecursionError:
        raise InputError(f"{name}: its arrays or tables are nested too deeply") from None
