"""Push-sum (Kempe, Dobra and Gehrke 2003), which needs no answer from those who hear it. While no limit binds,

    λ = Σ (demand + c₁/2c₂) / Σ (1/2c₂)

Each bus holds a part of both sums, and keeps sharing them out equally between itself and its listeners, so every bus's
ratio tends to λ. It sends running totals of what it has given, so a lost message loses nothing.

From this folder: gridconsensus simulate directed-ring.toml
"""

import numpy as np

from gridconsensus.algorithms import Algorithm, Identity, Number, Record, State, Step, View

MOST_HOPS = 30


class SumsState(State):
    given: tuple[Number, Number] = (0.0, 0.0)
    price: Number = 0.0
    calm: int = 0
    """For how many hops upstream the prices agree."""


class PushSum(Algorithm[SumsState]):
    name = "push-sum"
    state_model, needs_graph, takes_one_way_links = SumsState, False, True

    def __init__(self, identity: Identity, options: Record) -> None:
        super().__init__(identity, options)
        self.given, self.handed_out, self.price, self.calm = np.zeros(2), np.zeros(2), 0.0, 0
        self.heard: dict[str, SumsState] = {}

    def say(self) -> dict[str, object]:
        return {"given": tuple(self.given.tolist()), "price": self.price, "calm": self.calm}

    def hear(self, neighbour: str, state: SumsState) -> bool:
        self.heard[neighbour] = state
        return state.calm < MOST_HOPS

    def step(self, view: View) -> Step:
        own = sum((np.array([unit.c1, 1]) / (2 * unit.c2) for unit in view.units), np.array([view.demand_mw, 0]))
        held = own + sum(np.array(other.given) for other in self.heard.values()) - self.handed_out
        before, was_calm, others = self.price, self.calm == MOST_HOPS, [self.heard[bus] for bus in view.links]
        self.price = float(held[0] / held[1]) if held[1] > 1e-9 else before
        agrees = held[1] > 1e-9 and np.allclose([before, *(other.price for other in others)], self.price, rtol=1e-6)
        self.calm = min([MOST_HOPS - 1, *(other.calm for other in others)]) + 1 if agrees else 0
        if self.calm < MOST_HOPS and view.whole:
            self.given += (share := held / (len(view.listeners) + 1))
            self.handed_out += share * len(view.listeners)
        outputs = {unit.id: (self.price - unit.c1) / (2 * unit.c2) for unit in view.units}
        is_calm = self.calm == MOST_HOPS
        return Step(outputs, steady=is_calm, speak=not (is_calm and was_calm), price=self.price)
