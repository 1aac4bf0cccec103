"""offer-consensus: the timestamped mismatch vector of λ-consensus, with each bus's offer beside its mismatch.

Each bus clears the offers that it knows against the demand that it knows. That price is its λ, and its own offer at λ
is its setpoint. There is no gain, so stale rows delay the answer but cannot destabilise it. A unit offers

    argmin over its limits of  cost(p) + ρ/2·(p − a)² − λ·ŷ·p

where the anchor a trails its setpoint and ŷ trails its metered delivery factor (see `Bidder`). At the fixed point the
ρ term is zero and cost′(p) = λ·y: the optimum with losses. It needs convex costs, and it reveals them to every bus.
"""

from gridconsensus.algorithms.offer_consensus.method import OfferConsensus

__all__ = ["OfferConsensus"]
