"""Records a scenario while it is played."""

from collections.abc import Callable
from pathlib import Path

from gridconsensus.observe.recording.format import Mode
from gridconsensus.observe.recording.recorder import recording
from gridconsensus.observe.results import Result
from gridconsensus.runtime.watching import Watcher
from gridconsensus.scenario.model import Scenario


def recorded(
    play: Callable[[list[Watcher]], Result], out: str | Path | None, mode: Mode, scenario: Scenario, seed: int
) -> Result:
    """Call `play` with the watchers that write a recording in `out`; with none if `out` is None."""
    if out is None:
        return play([])
    with recording(Path(out), mode, scenario, seed) as recorder:
        result = play([recorder])
        recorder.summarise(result)
    return result
