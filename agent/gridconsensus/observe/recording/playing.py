"""Records a scenario while it is played."""

from collections.abc import Callable
from pathlib import Path

from gridconsensus.observe.notebook.history import History
from gridconsensus.observe.recording.format import Mode
from gridconsensus.observe.recording.recorder import Recorder, new_manifest, recording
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


def remembered(
    play: Callable[[list[Watcher]], Result], out: str | Path | None, mode: Mode, scenario: Scenario, seed: int
) -> tuple[History, Result]:
    """As `recorded`, and the same rows stay in memory, for figures and time series."""
    history = History(scenario, new_manifest(mode, seed))
    recorder = Recorder(history, None)
    result = recorded(lambda watchers: play([*watchers, recorder]), out, mode, scenario, seed)
    recorder.add_last_row()
    return history, result
