"""Plays one scenario with every method that applies, in virtual time and with the same seed."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

from pydantic import BaseModel

from gridconsensus.algorithms.registry import Method, algorithm_names, find_algorithm, names_of
from gridconsensus.errors import InputError, UnsupportedError
from gridconsensus.grid.outcome import BEST_FIRST, Status
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.observe.results import PhaseResult
from gridconsensus.observe.trace import Trace, TraceRecorder
from gridconsensus.scenario.model import Scenario


class MethodResult(BaseModel):
    """One method over the whole scenario. Effort is summed over the phases; status, gap and peaks are the worst."""

    algorithm: str
    status: Status
    cost_gap: float | None
    """Above the central optimum, as a share of it; None if no phase has an optimum."""
    rounds: int
    messages: int
    bytes: int
    peak_mismatch_mw: float
    peak_frequency_error_hz: float
    phases: list[PhaseResult]
    traces: list[Trace]
    """One for each phase."""

    @classmethod
    def of(cls, scenario: Scenario, seed: int = 0, timeout_s: float | None = None) -> Self:
        recorder = TraceRecorder()
        phases = play_in_virtual_time(scenario, seed, timeout_s, [recorder]).phases
        return cls(
            algorithm=scenario.algorithm,
            status=max((phase.status for phase in phases), key=BEST_FIRST.index),
            cost_gap=max((phase.cost_gap for phase in phases if phase.cost_gap is not None), key=abs, default=None),
            rounds=sum(phase.rounds for phase in phases),
            messages=sum(phase.messages for phase in phases),
            bytes=sum(phase.bytes for phase in phases),
            peak_mismatch_mw=max(phase.peak_mismatch_mw for phase in phases),
            peak_frequency_error_hz=max(phase.peak_frequency_error_hz for phase in phases),
            phases=phases,
            traces=recorder.traces(phases),
        )


class Comparison(BaseModel):
    scenario: str
    methods: list[MethodResult]
    """Best first: by status, then by cost gap in steps of 0.01%, then by rounds."""
    left_out: dict[str, str]
    """The reason, for each method that cannot run this scenario."""


def compare_methods(
    scenario: Scenario,
    seed: int = 0,
    timeout_s: float | None = None,
    algorithms: Sequence[Method] = (),
    announce: Callable[[str], None] = lambda name: None,
    options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Without `algorithms`: the built-in and installed methods, and the scenario's own, which keeps its options.

    Each of `options` goes to every method that has it, or as "METHOD.KEY" to one.
    """
    names = names_of(algorithms or [*algorithm_names(), scenario.algorithm])
    for name in names if algorithms else [scenario.algorithm]:
        find_algorithm(name)
    own = _shared_out(options or {}, names)
    methods, left_out = [], {}
    for name in names:
        variant = scenario.with_changes(algorithm=name, options=own.get(name))
        try:
            variant.check_algorithm()
        except InputError as error:
            if (name == scenario.algorithm or own.get(name)) and not isinstance(error, UnsupportedError):
                raise
            left_out[name] = str(error).removeprefix(f"{scenario.name}: ")
            continue
        announce(name)
        methods.append(MethodResult.of(variant, seed, timeout_s))
    return Comparison(scenario=scenario.name, methods=sorted(methods, key=_rank), left_out=left_out)


def options_for(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that it has, of the ones that are for all methods or for this one."""
    known, parts = find_algorithm(method).options_model.model_fields, {key: key.rpartition(".") for key in options}
    ours = sorted((owner, name, key) for key, (owner, _, name) in parts.items() if owner in ("", method))
    return {name: options[key] for _, name, key in ours if name in known}


def _shared_out(options: Mapping[str, Any], methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    own, unused = {}, set(options)
    for method in methods if options else ():
        with suppress(InputError):  # one that cannot be loaded is left out later, with its cause
            own[method] = options_for(method, options)
            unused -= {key for key in options if options_for(method, {key: None})}
    if unused:
        raise InputError(f"none of the methods has the option {min(unused)}")
    return own


def _rank(method: MethodResult) -> tuple[int, int, int]:
    return BEST_FIRST.index(method.status), int(abs(method.cost_gap or 0.0) / 1e-4), method.rounds
