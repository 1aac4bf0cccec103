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
from gridconsensus.grid.physics.powerflow import Floats

_MOST_STEPS = 150
_GAP_SOUGHT = 1e-9
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-8  # in island sizes
_WATCHED_FROM = 0.95
"""A limit gets rows once it has been loaded as much as this."""
_POOR, _GOOD = 0.1, 0.7
"""Shares of the expected gain: a step that brings less than the first is dropped, one above the second doubled."""
_CORRECTIONS = 2


class Search(NamedTuple):
    point: Point
    shadow_prices: Floats
    """Of each limit's two gauges."""
    doubt: str | None
    """Why it may not be the optimum."""


def cheapest_within(limits: IslandLimits, point: Point) -> Search:
    """Search from a point that has a power flow, with units that can move."""
    island = limits.island
    least_mw, most_mw = np.array([(unit.p_min_mw, unit.p_max_mw) for unit in island.units]).T
    radius_mw = _FIRST_RADIUS * point.size_mw
    watched = limits.loading(point.flow) > _WATCHED_FROM
    shadow_prices = np.zeros(limits.gauges.shape)
    tried_mw, gap, charge, doubt = point.setpoint_mw, np.inf, 0.0, STOPPED_SHORT
    price_scale = max(abs(point.price or 0.0), median(usual_costs(island.units, island.size_mw)))

    def merit(at: Point) -> float:
        penalties = float(limits.penalty @ np.maximum(limits.excess(at.flow), 0))
        return at.cost + penalties + charge * abs(at.flow.mismatch_mw) if at.flow.solved else np.inf

    for _ in range(_MOST_STEPS):
        if radius_mw < _LEAST_RADIUS * point.size_mw:
            break
        now_mw = point.setpoint_mw
        in_play = np.flatnonzero((least_mw < now_mw) & (now_mw < most_mw) | (tried_mw != now_mw))
        model = LocalModel(limits, point, np.flatnonzero(watched), shadow_prices, in_play)
        if (step := model.step(radius_mw, price_scale)) is None:
            radius_mw /= 4
            continue
        charge = max(2 * abs(step.price), charge / 2, price_scale)
        expected = step.saving + charge * (abs(point.flow.mismatch_mw) - abs(step.mismatch_mw))
        # The model is convex, so a wider radius would gain in proportion at most.
        widened = expected * max(_FIRST_RADIUS * point.size_mw / radius_mw, 1) + charge * abs(step.mismatch_mw)
        gap = widened / (max(price_scale, abs(step.price)) * point.size_mw)
        trial = Point.at(island, tried_mw := step.setpoint_mw, step.price)
        if gap < _GAP_SOUGHT and merit(trial) < merit(point) + _GAP_SOUGHT * price_scale * point.size_mw:
            return Search(trial, step.shadow_prices, None)
        if gap < _GAP_SOUGHT:
            return Search(replace(point, price=step.price), step.shadow_prices, None)
        if not trial.flow.solved:
            doubt = NEAR_COLLAPSE
        unforeseen = trial.flow.solved and bool((limits.excess(trial.flow)[~watched] > 0).any())
        for _ in range(_CORRECTIONS):
            if unforeseen or not trial.flow.solved or merit(point) - merit(trial) > _GOOD * expected:
                break
            if not (corrected := model.step(radius_mw, price_scale, trial)):
                break
            if merit(other := Point.at(island, corrected.setpoint_mw, step.price)) >= merit(trial):
                break
            trial = other
        if trial.flow.solved:
            watched |= limits.loading(trial.flow) > _WATCHED_FROM
        gain, length_mw = merit(point) - merit(trial), float(np.abs(tried_mw - now_mw).max())
        if gain > _POOR * expected:
            point, shadow_prices = trial, step.shadow_prices
            if gain > _GOOD * expected:
                radius_mw = max(radius_mw, 2 * length_mw)
        elif not unforeseen:
            radius_mw = length_mw / 4
    return Search(point, shadow_prices, None if gap < GAP_ACCEPTED else doubt)
