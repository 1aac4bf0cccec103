"""Event-triggered dispatch: Li, Yu, Yu, Huang and Liu, IEEE Trans. Industrial Informatics, 2016.

Task allocation over nested connected dominating sets first makes the outputs add up to the demand (algorithm 2). Buses
then hand output to cheaper neighbours, with no rounds in common:

    πᵢ = ∇φᵢ / θ = 2c₂·Pᵢ + c₁ + (1 / (p_max − Pᵢ) − 1 / (Pᵢ − p_min)) / θ                    (3)
    Pᵢ ← Pᵢ + ξ·(its last change) + ζθ·Σⱼ (π̃ⱼ − πᵢ)                                           (9, 20)

where π̃ⱼ is the price that neighbour j last sent. A bus sends its own only on a trigger (17, 18), and multiplies θ by μ
when its output has all but stopped (19). πᵢ is taken at the new output, so no step can reach a limit. Stale prices let
the total drift, so the allocation runs again when it has, or when the demand changes. It needs quadratic costs, and it
ends at equal incremental costs.
"""

from gridconsensus.algorithms.event_triggered.method import EventTriggered

__all__ = ["EventTriggered"]
