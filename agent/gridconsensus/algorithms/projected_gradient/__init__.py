"""Projected gradient: Guo, Wen, Mao and Song, IEEE Trans. Smart Grid, 2016.

Each unit k keeps an estimate xᵏ of the whole dispatch. In lock-step, one iteration is

    z  = the mean of xᵏ + uᵏ over the units, by one pass of finite-time consensus          (8, 9, 12)
    xᵏ = the projection of z − uᵏ − ζ·∇cₖ(xᵏ) onto {Σx = demand, own limits}               (13, 17 to 19)
    uᵏ ← uᵏ + xᵏ − z

and it stops when no estimate moves (step 3). The same pass finds the demand (10, 11). The paper has no u, and must
shrink ζ towards zero over tens of thousands of iterations; with u, the method of multipliers' correction, ζ stays
fixed and the optimum is exact. Any convex cost will do, and messages hold only megawatts. It ends at equal incremental
costs.
"""

from gridconsensus.algorithms.projected_gradient.method import ProjectedGradient

__all__ = ["ProjectedGradient"]
