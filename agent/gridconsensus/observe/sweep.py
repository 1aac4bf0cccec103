"""Simulates a scenario once for each combination of some settings, on all cores."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from itertools import product
from math import prod
from typing import Any, NamedTuple

from gridconsensus.algorithms.registry import find_algorithm, given_class, name_of, names_of
from gridconsensus.errors import InputError, RunError
from gridconsensus.observe.comparison import MethodResult, options_for
from gridconsensus.scenario.model import Scenario

Row = dict[str, Any]

_NETWORK_AXES = ("drop", "duplicate", "delay_s", "jitter_s", "links")
_SCENARIO_AXES = ("load_scale", "limits", "reactive")
AXES = ("algorithm", "options", "seed", "timeout", "defence", *_NETWORK_AXES, *_SCENARIO_AXES)
"""Any other is an option of a method."""
FIGURES = (
    "rounds",
    "messages",
    "bytes",
    "seconds",
    "cost",
    "cost_gap",
    "mismatch_mw",
    "peak_mismatch_mw",
    "extra_cost",
)
COLUMNS = ("status", *FIGURES, "named", "warnings", "error")
_MOST_RUNS = 1_000_000
_PROGRESS_S = 1.0


class Run(NamedTuple):
    labels: Row
    settings: dict[str, Any]


def runs_of(scenario: Scenario, axes: Mapping[str, object]) -> list[Run]:
    """Raises InputError for an axis that nothing would heed."""
    choices = {name: _choices(name, given) for name, given in axes.items()}
    methods = names_of(value for _, value in choices.get("algorithm", [(None, scenario.algorithm)]))
    known = {option for method in methods for option in _options_of(method)}
    in_options = (key for _, options in choices.get("options", ()) for key in options or ())
    if unknown := {*(axes.keys() - set(AXES)), *(key.rpartition(".")[2] for key in in_options)} - known:
        options = f", and the options {', '.join(sorted(known))}" if known else ""
        raise InputError(f"a sweep has no axis {min(unknown)}; it has {', '.join(AXES)}{options}")
    if (count := prod(map(len, choices.values()))) > _MOST_RUNS:
        raise InputError(f"{count} runs are more than the {_MOST_RUNS} of one sweep")
    return [
        Run(*({name: pair[side] for name, pair in zip(choices, chosen, strict=True)} for side in (0, 1)))
        for chosen in product(*choices.values())
    ]


def play_all(scenario: Scenario, runs: Sequence[Run], workers: int | None = None, progress: bool = True) -> list[Row]:
    """In the order of the runs, whatever the order in which they end. Progress goes to standard error."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    rows: dict[int, Row] = {}
    started = shown_at = time.monotonic()
    for number, figures in _played(scenario, runs, workers):
        rows[number] = runs[number].labels | dict.fromkeys(COLUMNS) | figures
        if progress and (len(rows) == len(runs) or time.monotonic() > shown_at + _PROGRESS_S):
            shown_at, failed = time.monotonic(), sum(row["status"] == "failed" for row in rows.values())
            line = f"{len(rows)} of {len(runs)} runs in {shown_at - started:.0f} s" + f", {failed} failed" * bool(
                failed
            )
            print(line, end="\r" if len(rows) < len(runs) else "\n", file=sys.stderr, flush=True)
    return [rows[number] for number in range(len(runs))]


def _options_of(method: str) -> Iterable[str]:
    """A method that cannot be loaded fails its own runs."""
    try:
        return find_algorithm(method).options_model.model_fields
    except InputError:
        return ()


def _choices(name: str, given: Any) -> list[tuple[object, Any]]:
    """Each value with its label in the table. A dict names its values."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, Mapping) and name != "options":
        choices = list(given.items())
    else:
        values: list[Any] = (
            [given] if isinstance(given, str | Mapping) or not isinstance(given, Iterable) else list(given)
        )
        plain = [value.item() if hasattr(value, "dtype") else value for value in values]
        choices = [(_label(name, value), value) for value in plain]
    if not choices:
        raise InputError(f"{name}: an axis needs at least one value")
    return choices


def _label(axis: str, value: Any) -> object:
    if axis == "algorithm":
        return name_of(value)
    if axis == "links" and value is None:
        return "lines"
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={each}" for key, each in value.items())
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _played(scenario: Scenario, runs: Sequence[Run], workers: int | None) -> Iterator[tuple[int, Row]]:
    import loky  # unlike multiprocessing, it carries a notebook's classes, and does not run the caller's script again

    jobs = {number: {"algorithm": given_class(scenario.algorithm)} | run.settings for number, run in enumerate(runs)}
    if (workers := min(workers or loky.cpu_count(), len(jobs))) == 1:
        yield from ((number, _play(scenario, settings)) for number, settings in jobs.items())
        return
    while jobs:
        pool = loky.ProcessPoolExecutor(workers, env={"OPENBLAS_NUM_THREADS": "1"})
        try:
            numbers = {pool.submit(_play, scenario, settings): number for number, settings in jobs.items()}
            for future in as_completed(numbers):
                error = future.exception()
                if isinstance(error, BrokenExecutor):
                    continue
                del jobs[numbers[future]]
                yield numbers[future], _failure(error) if error else future.result()
        finally:
            pool.shutdown(kill_workers=True)
        if jobs and workers == 1:  # a run that kills its process takes the others along, so it is sought one by one
            del jobs[culprit := min(jobs)]
            yield culprit, _failure(RunError("its process died"))
        workers = 1


def _play(scenario: Scenario, settings: Mapping[str, Any]) -> Row:
    try:
        played = MethodResult.of(_variant(scenario, settings), _seed(settings.get("seed", 0)), settings.get("timeout"))
    except Exception as error:  # a method of the user's own may raise anything
        return _failure(error)
    phases, last = played.phases, played.phases[-1]
    attacks = [phase.attack.extra_cost for phase in phases if phase.attack and phase.attack.extra_cost is not None]
    return played.model_dump(include={"status", *FIGURES}) | {
        "seconds": sum(phase.seconds for phase in phases),
        "cost": last.cost,
        "mismatch_mw": last.mismatch_mw,
        "extra_cost": max(attacks, default=None),
        "named": ", ".join(dict.fromkeys(bus for phase in phases for bus in phase.named)),
        "warnings": "; ".join(dict.fromkeys(warning for phase in phases for warning in phase.warnings)),
    }


def _variant(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """A method keeps the scenario's options if it is the scenario's own, and takes those of the sweep that it has."""
    given = {**(settings.get("options") or {}), **{key: settings[key] for key in settings.keys() - set(AXES)}}
    changes = {key: settings[key] for key in _SCENARIO_AXES if key in settings}
    scenario = scenario.with_changes(algorithm=settings["algorithm"], **changes)
    scenario = scenario.with_changes(options=options_for(scenario.algorithm, given))
    if network := {key: settings[key] for key in _NETWORK_AXES if key in settings}:
        scenario = scenario.with_network(**network | {"links": None} if network.get("links") == "lines" else network)
    if not isinstance(defence := settings.get("defence", scenario.defence), bool):
        raise InputError(f"defence: give true or false, not {defence!r}")
    return scenario.model_copy(update={"defence": defence})


def _seed(seed: object) -> int:
    if not isinstance(seed, int):
        raise InputError(f"seed: give a whole number, not {seed!r}")
    return seed


def _failure(error: BaseException) -> Row:
    is_explained = isinstance(error, InputError | RunError)
    return {"status": "failed", "error": str(error) if is_explained else f"{type(error).__name__}: {error}"}
