"""The results that the Python API returns: the same data, with views. Pandas and matplotlib load on first use."""

from typing import TYPE_CHECKING

from pydantic import PrivateAttr

from gridconsensus.observe import comparison, results
from gridconsensus.observe.notebook.display import comparison_html, result_html
from gridconsensus.observe.notebook.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(results.Result):
    """The last phase, and all of them in `phases`."""

    _history: History = PrivateAttr(default_factory=History)

    def to_frame(self, table: str = "phases") -> "DataFrame":
        """By phase: "phases", "units", "buses", "lines". In time: "series", "outputs", "prices" and more."""
        from gridconsensus.observe.notebook.frames import frame

        return frame(self, self._history, table)

    def plot(self, panel: str = "overview") -> "Figure":
        """One of the report's figures, such as "lambda", "outputs" or "dispatch", or the overview."""
        from gridconsensus.observe.notebook.figures import figure

        return figure(self, self._history, panel)

    def _repr_html_(self) -> str:
        return result_html(self, self._history)


class Comparison(comparison.Comparison):
    def to_frame(self, table: str = "methods") -> "DataFrame":
        """One row for each method, or with "traces" for each change of its dispatch."""
        from gridconsensus.observe.notebook.frames import comparison_frame

        return comparison_frame(self, table)

    def plot(self) -> "Figure":
        """The cost gap and the mismatch against rounds, and the gap against messages."""
        from gridconsensus.observe.report.convergence import comparison_figure

        return comparison_figure(self)

    def _repr_html_(self) -> str:
        return comparison_html(self)
