"""Distributed economic dispatch. The names in `__all__` and those of `gridconsensus.algorithms` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridconsensus.api import compare, plot_sweep, run, simulate, solve, sweep
    from gridconsensus.errors import InputError, RunError
    from gridconsensus.observe.notebook.results import Comparison, Result
    from gridconsensus.scenario.sources import load_scenario

__all__ = [
    "Comparison",
    "InputError",
    "Result",
    "RunError",
    "compare",
    "load_scenario",
    "plot_sweep",
    "run",
    "simulate",
    "solve",
    "sweep",
]


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that an agent's process does not load SciPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("gridconsensus.errors" if name.endswith("Error") else "gridconsensus.api"), name)
