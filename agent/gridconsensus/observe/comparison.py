"""Plays one scenario with every method that applies, in virtual time and with the same seed."""

from collections.abc import Callable, Sequence
from typing import Self

from pydantic import BaseModel

from gridconsensus.algorithms.registry import algorithm_names, find_algorithm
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
    algorithms: Sequence[str] = (),
    announce: Callable[[str], None] = lambda name: None,
) -> Comparison:
    """Without `algorithms`: the built-in and installed methods, and the scenario's own. Only that one keeps options."""
    for name in algorithms or [scenario.algorithm]:
        find_algorithm(name)
    methods, left_out = [], {}
    for name in dict.fromkeys(algorithms or [*algorithm_names(), scenario.algorithm]):
        variant = scenario.with_changes(algorithm=name)
        try:
            variant.check_algorithm()
        except InputError as error:
            if name == scenario.algorithm and not isinstance(error, UnsupportedError):
                raise
            left_out[name] = str(error).removeprefix(f"{scenario.name}: ")
            continue
        announce(name)
        methods.append(MethodResult.of(variant, seed, timeout_s))
    return Comparison(scenario=scenario.name, methods=sorted(methods, key=_rank), left_out=left_out)


def _rank(method: MethodResult) -> tuple[int, int, int]:
    return BEST_FIRST.index(method.status), int(abs(method.cost_gap or 0.0) / 1e-4), method.rounds
