"""The cheapest dispatch of an island under soft limits, by sequential quadratic programming in a trust region.

A step stands if it lowers the *merit*: cost, plus penalties, plus a charge on any mismatch. Otherwise the radius
shrinks, as it does where the power flow has no solution, so the search never leaves the dispatches that have one.
This is Fletcher's Sℓ₁QP, with his second-order correction.
"""

from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from gridconsensus.grid.central.point import GAP_ACCEPTED, NEAR_COLLAPSE, STOPPED_SHORT, Point
from gridconsensus.grid.central.step import LocalModel
from gridconsensus.grid.limits import usual_costs
from gridconsensus.grid.physics.limits import IslandLimits
from gridconsensus.grid.physics.matrices import Floats

_MOST_STEPS = 150
_GAP_SOUGHT = 1e-8
"""Below this, the power flow's own tolerance hides what a step gains."""
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-8  # in island sizes
_WATCHED_FROM = 0.95
"""A limit gets rows once it has been loaded as much as this."""
_POOR, _GOOD = 0.1, 0.7
"""Shares of the expected gain. A step that brings less than the first is dropped; above the second, the next grows."""
_CORRECTIONS = 2


class Search(NamedTuple):
    point: Point
    shadow_prices: Floats
    """Of each limit's two gauges."""
    doubt: str | None
    """Why it may not be the optimum."""


class _Merit(NamedTuple):
    limits: IslandLimits
    charge: float
    """For each MW of mismatch. It must be above λ, or shedding load would pay."""

    def of(self, point: Point) -> float:
        if not point.flow.solved:
            return np.inf
        penalties = float(self.limits.penalty @ np.maximum(self.limits.excess(point.flow), 0))
        return point.cost + penalties + self.charge * abs(point.flow.mismatch_mw)


def cheapest_within(limits: IslandLimits, point: Point) -> Search:
    """Search from a point that has a power flow, with units that can move."""
    island = limits.island
    price_scale = max(abs(point.price or 0.0), median(usual_costs(island.units, island.size_mw)))
    radius_mw = _FIRST_RADIUS * point.size_mw
    watched = limits.loading(point.flow) > _WATCHED_FROM
    in_play = np.array([u.p_min_mw < p < u.p_max_mw for u, p in zip(island.units, point.setpoint_mw, strict=True)])
    shadow_prices = np.zeros(limits.gauges.shape)
    merit, least_gap, doubt = _Merit(limits, 0.0), np.inf, STOPPED_SHORT
    for _ in range(_MOST_STEPS):
        if radius_mw < _LEAST_RADIUS * point.size_mw:
            break
        model = LocalModel(limits, point, np.flatnonzero(watched), shadow_prices, np.flatnonzero(in_play), price_scale)
        if (step := model.step(radius_mw)) is None:
            radius_mw /= 4
            continue
        merit = _Merit(limits, max(2 * abs(step.price), merit.charge / 2, price_scale))
        expected = step.saving + merit.charge * (abs(point.flow.mismatch_mw) - abs(step.mismatch_mw))
        # The model is convex, so a wider radius would gain in proportion at most.
        at_stake = expected * max(_FIRST_RADIUS * point.size_mw / radius_mw, 1) + merit.charge * abs(step.mismatch_mw)
        worth = max(price_scale, abs(step.price)) * point.size_mw
        least_gap = min(least_gap, at_stake / worth)
        before, trial = merit.of(point), Point.at(island, step.setpoint_mw, step.price)
        if least_gap < _GAP_SOUGHT:
            last = trial if merit.of(trial) < before + _GAP_SOUGHT * worth else replace(point, price=step.price)
            return Search(last, step.shadow_prices, None)

        moved_mw = np.abs(step.setpoint_mw - point.setpoint_mw)
        # A step may fail for want of a row or of a unit's curvature. That is no reason to shorten the next.
        lacking = bool((moved_mw[~in_play] > 0).any())
        in_play |= moved_mw > 0
        if not trial.flow.solved:
            radius_mw, doubt = moved_mw.max() / 4, NEAR_COLLAPSE
            continue
        lacking |= bool((limits.excess(trial.flow)[~watched] > 0).any())
        watched |= limits.loading(trial.flow) > _WATCHED_FROM
        for _ in range(0 if lacking else _CORRECTIONS):
            if before - merit.of(trial) > _GOOD * expected or not (corrected := model.step(radius_mw, trial)):
                break
            trial = min(trial, Point.at(island, corrected.setpoint_mw, step.price), key=merit.of)
        if (gain := before - merit.of(trial)) > _POOR * expected:
            point, shadow_prices = trial, step.shadow_prices
            if gain > _GOOD * expected:
                radius_mw = max(radius_mw, 2 * moved_mw.max())
        elif not lacking:
            radius_mw = moved_mw.max() / 4
    return Search(point, shadow_prices, None if least_gap < GAP_ACCEPTED else doubt)
