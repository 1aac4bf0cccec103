"""Sets each paper's figures beside ours, as the Markdown tables of docs/algorithms.md.

    python benchmarks/papers.py [binetti] [li] [guo] [xu]

Everything runs in virtual time with seed 0, so the figures do not depend on the machine's speed.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from gridconsensus import load_scenario, simulate, solve
from gridconsensus.algorithms.projected_gradient.averaging import averaging_roots, exact_roots
from gridconsensus.algorithms.topology import Topology
from gridconsensus.observe.comparison import MethodResult
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.observe.results import PhaseResult, Result
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import PlantState
from gridconsensus.protocol.wire import Message

Row = tuple[str, str, str, str]
"""Scenario, figure, the paper's value, ours."""


def listed(numbers: Iterable[float], decimals: int = 2) -> str:
    return ", ".join(f"{number:.{decimals}f}" for number in numbers)


def outputs(phase: PhaseResult) -> str:
    return listed(unit.p_mw for unit in phase.units)


def rounds(result: Result) -> str:
    return ", ".join(str(p.rounds) if p.status == "converged" else p.status for p in result.phases)


def binetti() -> Iterator[Row]:
    for name, paper in (("binetti-1", "127.33, 151.48, 148.00; 13.03"), ("binetti-2", "139.82, 130.00, 156.99; 13.16")):
        result = simulate(name)
        yield name, "MW; λ", paper, f"{outputs(result)}; {result.price:.2f}"
    for name, paper in (
        ("binetti-3", "within the 50 between events"),
        ("binetti-4", "within the 70 between events"),
        ("binetti-ifac", "within the 50 between events"),
    ):
        yield name, "rounds in each phase", paper, rounds(simulate(name))
    yield "binetti-5", "rounds to balance within 0.1%", "a few hundred, of 400 between events", rounds_on_300_buses()
    for name, paper, central in (
        ("binetti-table-2", "15452.09; 13.27", "15449.90"),
        ("binetti-table-3", "32568.06; 29.60", "32546.25, but 0.68 MW short"),
    ):
        result, best = simulate(name), simulate(name, algorithm="offer-consensus")
        yield name, "cost; losses", paper, f"{result.cost:.2f}; {result.losses_mw:.2f}"
        yield name, "least cost", f"{central} (central)", f"{best.cost:.2f} (offer-consensus)"


def rounds_on_300_buses() -> str:
    """With the events 400 rounds apart, as in the paper. Coming fully to rest takes many times longer."""
    scenario = load_scenario("binetti-5")
    span_s = 400 * scenario.timing.period_s
    events = tuple(event.model_copy(update={"at": span_s * k}) for k, event in enumerate(scenario.events, 1))
    method = MethodResult.of(scenario.model_copy(update={"events": events}), timeout_s=3 * span_s)
    counts = []
    for phase, trace in zip(method.phases, method.traces, strict=True):
        off = [k for k, mw in zip(trace.rounds, trace.mismatch_mw, strict=True) if abs(mw) > 1e-3 * phase.demand_mw]
        counts.append("over 400" if abs(phase.mismatch_mw) > 1e-3 * phase.demand_mw else str(max(off, default=-1) + 1))
    return ", ".join(counts)


def li() -> Iterator[Row]:
    result = simulate("li-allocation")
    yield "li-allocation", "cost", "6036.40", f"{result.cost:.2f}"
    yield "li-allocation", "MW", "78.78, 7.33, 33, 7.33, 56.5, 7.33, 45", outputs(result)

    def effort(**options: Any) -> tuple[MethodResult, int, int]:
        method = MethodResult.of(load_scenario("li-messages").with_changes(options=options))
        reached = method.traces[0].effort_to_reach(1e-3)
        assert reached is not None
        return method, *reached

    def share(sent: int, periodic: int) -> str:
        return f"{sent} of {periodic}: {sent / periodic:.2%}"

    (triggered, slow, sent), (periodic, _, sent_periodically) = effort(), effort(periodic=True)
    name = "li-messages"
    yield name, "messages to error 10⁻³, of periodic", share(6098, 37776), share(sent, sent_periodically)
    yield name, "messages in all, of periodic", share(7625, 116670), share(triggered.messages, periodic.messages)
    quick = share(effort(epsilon=1)[2], effort(epsilon=1, periodic=True)[2])
    yield name, "messages to error 10⁻³, with `epsilon=1`", "", quick
    fast = effort(momentum=True)[1]
    yield name, "with and without momentum", "under 0.7 s; over 2 s", f"{fast}; {slow} rounds to error 10⁻³"
    yield name, "peak imbalance, MW", "0", f"{triggered.peak_mismatch_mw:.2f}"
    phases = simulate("li-plug-and-play").phases
    ours = f"{listed(p.cost for p in phases)} (optima {listed(p.optimum_cost or 0 for p in phases)})"
    yield "li-plug-and-play", "cost in each phase", "only plotted", ours


def guo() -> Iterator[Row]:
    studies = {
        "guo-6-unlimited": {0: "367.80, 102.25, 29.12, 100.84; 5611.8"},
        "guo-6": {1: "351.78, 100.02, 50.02, 98.17; 5614.4"},
        "guo-6-generator": {1: "0, 322.29, 117.62, 160.08; 5960.7, with the absent unit's fixed 510"},
        "guo-6-load": {1: "173.56, 100.08, 50.08, 76.28; 4024.7"},
        "guo-30": {
            0: "185.03, 47.11, 19.20, 10.02, 10.02, 12.02",
            1: "200.03, 66.13, 24.57, 35.03, 21.33, 21.33",
            2: "140.71, 37.49, 16.52, 10.00, 10.00, 12.00",
        },
    }
    for name, printed in studies.items():
        result = simulate(name)
        for number, paper in printed.items():
            phase = result.phases[number]
            yield name, f"MW; cost at {phase.demand_mw:g} MW", paper, f"{outputs(phase)}; {phase.cost:.2f}"
        if name == "guo-6-generator":
            yield name, "rounds in each phase", "about 30000 (10000 iterations of 3)", rounds(result)
    for case in ("case57", "case118"):
        topology = Topology({bus: tuple(far) for bus, far in load_scenario(case).grid.neighbours().items()})
        passes = exact_roots(topology.eigenvalues), averaging_roots(topology.eigenvalues, 1e-10)
        as_printed, ours = (f"{averaging_error(topology, roots):.0e} in {len(roots)} rounds" for roots in passes)
        yield case, "error of one averaging pass", f"{as_printed} (its rule, run here)", ours


def averaging_error(topology: Topology, roots: Iterable[float]) -> float:
    laplacian, values = topology.laplacian(), np.random.default_rng(0).random(len(topology))
    mean = values.mean()
    for root in roots:
        values = values - laplacian @ values / root
    return float(np.abs(values - mean).max())


class LargestMove:
    """Watches for the largest change of a setpoint between two readings of the plant."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.PLANT_STATE: PlantState}
        self.mw = 0.0
        self._before: dict[str, float] = {}

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, PlantState)
        moves = (abs(p_mw - self._before.get(unit, p_mw)) for unit, p_mw in message.setpoints_mw.items())
        self.mw, self._before = max(self.mw, *moves), dict(message.setpoints_mw)


def xu_as_printed(name: str, epsilon: float) -> str:
    """Equations 16 to 21 as bare matrices, with no agents and no pacing.

    Returns the iterations until every price is within 5% and 1% of the optimum's, and the balance within 0.1%.
    """
    scenario = load_scenario(name).model_copy(update={"events": ()})
    graph = Topology({bus: tuple(others) for bus, others in scenario.grid.neighbours().items()})
    mixing = np.eye(len(graph)) - graph.laplacian(graph.mean_metropolis)
    units = [next(unit for unit in scenario.grid.units if unit.bus == bus) for bus in graph.links]
    c2, c1 = np.array([unit.quadratic() for unit in units], float).T
    least, most, p_mw = np.array([(unit.p_min_mw, unit.p_max_mw, unit.start_mw) for unit in units]).T
    price, estimate_mw, best, errors = 2 * c2 * p_mw + c1, -p_mw, solve(scenario), []
    served_mw = sum(max(unit.p_mw, 0.0) for unit in best.units)
    for _ in range(3000):
        price = mixing @ price + epsilon * estimate_mw
        before_mw, p_mw = p_mw, np.clip((price - c1) / (2 * c2), least, most)
        estimate_mw = mixing @ (estimate_mw - (p_mw - before_mw))
        errors.append((np.abs(price / (best.price or 1.0) - 1).max(), abs(p_mw.sum()) / served_mw))
    counts = (
        np.flatnonzero(np.array(errors)[:, kind] > bound)[-1] + 2 for kind, bound in ((0, 0.05), (0, 0.01), (1, 1e-3))
    )
    return ", ".join(map(str, counts))


def xu() -> Iterator[Row]:
    for name, paper, paper_hz in (("xu-9", "10", "0.05"), ("xu-9-lossy", "more than without loss", "0.09")):
        result = simulate(name)
        generated = listed(unit.p_mw for unit in result.units[:3])
        yield name, "generators' MW; λ", "only plotted", f"{generated}; {result.price:.4f}"
        yield name, "rounds", paper, rounds(result)
        yield (
            name,
            "peak frequency error, Hz",
            f"{paper_hz}, tied to a 1000 MVA grid",
            (f"{result.peak_frequency_error_hz:.2f}, as an island"),
        )
    moves = {r: LargestMove() for r in (1, 16, 256)}
    for r, watcher in moves.items():
        play_in_virtual_time(load_scenario("xu-9").with_changes(options={"r": r}), watchers=[watcher])
    yield "xu-9", "largest move in a round, MW, at r = 1, 16, 256", "falls with r", listed(m.mw for m in moves.values())
    result = simulate("xu-39")
    yield "xu-39", "λ in each phase", "only plotted", listed((p.price or 0 for p in result.phases), 4)
    yield "xu-39", "rounds in each phase", "about 50", rounds(result)
    for name, epsilon, paper in (
        ("xu-9", 0.02, "10"),
        ("xu-9", 0.08, "not tried"),
        ("xu-39", 0.004, "about 50"),
        ("xu-39", 0.02, "about 50"),
    ):
        yield (
            name,
            f"bare equations at ε = {epsilon:g}: iterations to 5% and 1% in λ, and 0.1% in balance",
            paper,
            xu_as_printed(name, epsilon),
        )
    start = load_scenario("xu-39").model_copy(update={"events": ()}).with_changes(options={"epsilon": 0.02})
    cut_short = MethodResult.of(start, timeout_s=1.5)
    trace, served_mw = cut_short.traces[0], sum(max(unit.p_mw, 0.0) for unit in cut_short.phases[0].units)
    balanced = trace.rounds[np.flatnonzero(np.abs(trace.mismatch_mw) > 1e-3 * served_mw)[-1] + 1]
    figures = f"{balanced}; {cut_short.cost_gap:.2%}"
    yield "xu-39", "at ε = 0.02: rounds to 0.1% in balance; cost gap after 1.5 s", "about 50", figures
    result = simulate("xu-200")
    yield "xu-200", "rounds; cost gap", "80, on other coefficients", f"{rounds(result)}; {result.cost_gap:.4%}"


PAPERS: dict[str, tuple[str, Callable[[], Iterator[Row]]]] = {
    "binetti": ("Binetti et al. 2014", binetti),
    "li": ("Li et al. 2016", li),
    "guo": ("Guo et al. 2016", guo),
    "xu": ("Xu et al. 2017", xu),
}


def main(chosen: list[str]) -> None:
    if not set(chosen) <= set(PAPERS):
        sys.exit(f"choose from {', '.join(PAPERS)}")
    for title, rows in (PAPERS[name] for name in chosen or PAPERS):
        print(f"### {title}\n\n| Scenario | Figure | Paper | Ours |\n|---|---|---|---|")
        for scenario, *cells in rows():
            print(f"| `{scenario}` | {' | '.join(cells)} |", flush=True)
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
