"""Consensus + innovations (Kar and Hug 2012), from its equations:

    λ ← λ − Σ β·(λ − λⱼ) − α·(p − demand)        over the neighbours j, with a falling α
    p = (λ − c₁) / 2c₂                            within limits

From this folder: gridconsensus simulate case9 --algorithm consensus_innovations:Innovations
"""

from gridconsensus.algorithms import Algorithm, Identity, Number, Record, State, Step, View


class PriceState(State):
    price: Number = 0.0
    degree: int = 0


class Gains(Record):
    alpha: Number = 0.05
    """At first. It halves in 20 rounds, and ends at a twentieth. Less is slower, and ends nearer the optimum."""


class Innovations(Algorithm[PriceState]):
    name = "consensus-innovations"
    state_model, options_model, needs_graph = PriceState, Gains, False

    def __init__(self, identity: Identity, options: Gains) -> None:
        super().__init__(identity, options)
        self.price, self.degree, self.round = 0.0, 0, 0
        self.heard: dict[str, PriceState] = {}

    def say(self) -> dict[str, float]:
        return {"price": self.price, "degree": self.degree}

    def hear(self, neighbour: str, state: PriceState) -> bool:
        before, self.heard[neighbour] = self.heard.get(neighbour), state
        return before is None or before.price != state.price

    def step(self, view: View) -> Step:
        self.degree, self.round = len(view.links), self.round + 1
        outputs = {unit.id: unit.clip((self.price - unit.c1) / (2 * unit.c2)) for unit in view.units}
        others = [self.heard[bus] for bus in view.links]
        consensus = sum((self.price - other.price) / (1 + max(self.degree, other.degree)) for other in others)
        alpha = self.options.alpha / min(1 + self.round / 20, 20)
        move = -consensus - alpha * (sum(outputs.values()) - view.demand_mw)
        is_moving = abs(move) > 1e-3 * alpha  # a kilowatt's worth
        self.price += move * is_moving
        return Step(outputs, steady=not is_moving, speak=is_moving, price=self.price)
