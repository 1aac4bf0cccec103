"""How well the defence works: whom it names, how soon the grid is balanced again, and whether it names the honest.

    python benchmarks/attacks.py [liars] [honest]

Everything runs in virtual time with fixed seeds, so the figures do not depend on the machine's speed.
"""

import sys
from random import Random
from typing import Any

from gridconsensus import load_scenario
from gridconsensus.algorithms.registry import algorithm_names
from gridconsensus.observe.playing import play_in_virtual_time
from gridconsensus.protocol import topics
from gridconsensus.protocol.plant_messages import PlantState
from gridconsensus.protocol.wire import Message

HONEST_RUNS, HONEST_S = 200, 30.0
ATTACK_S = 10.0


class Names:
    """When each bus was first named in an alarm, at any moment of a run."""

    def __init__(self) -> None:
        self.subscriptions: dict[str, type[Message]] = {topics.PLANT_STATE: PlantState}
        self.first_s: dict[str, float] = {}

    def see(self, now: float, topic: str, message: Message) -> None:
        assert isinstance(message, PlantState)
        for alarm in message.alarms:
            if alarm.key.startswith("claim/"):
                self.first_s.setdefault(alarm.key.removeprefix("claim/"), alarm.since_s)


def liars() -> None:
    print("| Method | False load | Named | After, s | Status | Balanced after, s |\n|---|---|---|---|---|---|")
    for algorithm in algorithm_names():
        for bus, size_mw in (("4", 20), ("2", -20)):
            attack = {"bus": bus, "kind": "false-load", "size": size_mw, "from": ATTACK_S}
            scenario = load_scenario({"case": "case9", "algorithm": algorithm, "attacks": [attack]})
            result = play_in_virtual_time(scenario, watchers=[names := Names()])
            after = ", ".join(f"{at_s - ATTACK_S:.1f}" for at_s in names.first_s.values())
            cells = (algorithm, f"{size_mw} MW at bus {bus}", ", ".join(result.named), after, result.status)
            print("|", " | ".join(cells), f"| {result.seconds:.1f} |", flush=True)


def honest_grid(seed: int) -> dict[str, Any]:
    """Noisy and biased meters, lost messages, slow units, a load step and one more event."""
    random = Random(seed)
    event: Any = random.choice(
        [{"do": "trip-unit", "unit": 3}, {"do": "stop-agent", "bus": 5}, {"do": "cut-link", "between": [4, 5]}]
    )
    return {
        "case": random.choice(["case6ww", "case9", "case14"]),
        "algorithm": random.choice(["offer-consensus", "offer-consensus", "tree-clearing"]),
        "meters": {
            "noise": random.choice([0.005, 0.01, 0.02, 0.05]),
            "bias": random.choice([0, 0.01]),
            "interval_s": random.choice([0.5, 1.0]),
        },
        "network": {"drop": random.choice([0, 0.2])},
        "equipment": [{"lag_s": random.choice([0, 2])}],
        "events": [{"at": 8, "do": "scale-load", "factor": random.uniform(0.8, 1.1)}, {"at": 18, **event}],
    }


def honest() -> None:
    wrongly = 0
    for seed in range(HONEST_RUNS):
        result = play_in_virtual_time(load_scenario(honest_grid(seed)), seed, HONEST_S, [names := Names()])
        if named := {*names.first_s, *(bus for phase in result.phases for bus in phase.named)}:
            wrongly += 1
            print(f"seed {seed} names {', '.join(sorted(named))}", flush=True)
        if (seed + 1) % 20 == 0:
            print(f"an honest bus was named in {wrongly} of {seed + 1} runs", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["liars", "honest"]:
        {"liars": liars, "honest": honest}[part]()
