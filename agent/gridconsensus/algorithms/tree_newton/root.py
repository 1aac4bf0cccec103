"""Which wave comes next. It is a pure function of the call and the sum, so any bus can be root."""

from gridconsensus.algorithms.tree_newton.messages import Balance, Basis, Call, Findings, Standing, Sum
from gridconsensus.algorithms.waves.messages import MOST_COUNTED, Wave
from gridconsensus.grid.opf.steering import MOST_STEPS, Trials, best_move
from gridconsensus.protocol.precision import demand_band
from gridconsensus.protocol.wire import sendable, trusted

_MOST_WARM_STEPS = 30
"""Then a flat start is the better bet."""
_LEAST_BARRIER, _BARRIER_PER_CHANGE = 2e-4, 0.05
"""A warm start lifts each product of slack and multiplier to the first + the second × the change, as a share of the
grid's size. Less saves a step on a small change, and jams on a large one."""
_FAR = 0.15
"""After a change by this share of the grid's size, the last optimum is no better a start than flat."""
_SIZE_DRIFT = 3
"""A grid that has grown or shrunk by this factor needs new scales, and so a flat start."""
_MOST_DEFERRED = 2
"""Offsets are best read while nothing else changes. If something always does, they wait only so many searches."""
_ARRIVED = 0.005
"""Of the grid's size. Until the units are this near their setpoints, no offset calls for a search."""
_LEFT_OF_A_MOVE = 0.15
"""A limit's offset waits until only this share of a move is left, since that would be made once more. With much more
the loop rings, and with less it is slow."""
_BALANCED, _CAN_WAIT = 3e-5, 3e-4
"""Of the grid's size: the mismatch that units leave when they only share the demand, and while a search is slow."""


def survey_call(standing: Standing) -> Call:
    return trusted(Call, {"standing": standing})


def next_call(wave: Wave, call: Call, whole: Sum, is_slow: bool = False) -> Call | None:
    """None if the grid may rest. `is_slow`: the search has kept the balance waiting, so units should share it."""
    standing = call.standing
    if call.task == "survey":
        return _after_survey(standing, whole) if whole.findings else survey_call(standing)
    if whole.buses != standing.buses or standing.basis is None:
        return survey_call(standing)
    if call.task == "settle":
        worth, size = whole.prices or (0.0, 0.0)
        price = sendable(worth / size) if size else None
        keys = {"search": wave, "price": price, "has_failed": False, "is_strained": whole.is_strained}
        return survey_call(standing.model_copy(update=keys))
    buses = standing.basis.scale.buses
    if call.task == "try" and call.progress and whole.trials and not whole.has_failed:
        trials = Trials.of(whole.trials)
        move = best_move(call.progress, call.progress.barriers(buses), trials, call.move)
        share = _share(whole.balance, _CAN_WAIT * standing.size_mw) if is_slow else None
        return _call("linearise", standing, start=call.start, steps=call.steps + 1, move=move, share=share)
    if (progress := whole.progress) and not (whole.has_failed or progress.has_diverged):
        if progress.is_optimal(buses):
            return _call("settle", standing)
        if call.steps < (_MOST_WARM_STEPS if call.start == "warm" else MOST_STEPS):
            return _call("try", standing, start=call.start, steps=call.steps, move=call.move, progress=progress)
    if call.start == "warm":
        return _call("linearise", standing, start="flat")
    return survey_call(standing.model_copy(update={"has_failed": True, "search": None}))


def _after_survey(before: Standing, whole: Sum) -> Call | None:
    found = whole.findings
    assert found
    survey, size_mw = found.survey, found.survey.size_mw
    band_mw = max(_BALANCED, demand_band(1, found.noise)) * size_mw
    demand_mw = whole.balance.demand_mw
    beyond_mw = demand_mw - min(max(demand_mw, survey.least_mw), survey.most_mw)
    keys = {"buses": whole.buses, "height": whole.height, "size_mw": sendable(size_mw)}
    lag_mw = max(found.lag_mw - (_CAN_WAIT + 3 * found.noise) * size_mw, 0.0)
    most_lag_mw = lag_mw and max(before.most_lag_mw, lag_mw)
    keys |= {"most_lag_mw": most_lag_mw, "is_underway": lag_mw > min(_LEFT_OF_A_MOVE * most_lag_mw, _ARRIVED * size_mw)}
    standing = before.model_copy(update=keys | {"unmet_mw": sendable(beyond_mw) if abs(beyond_mw) > band_mw else 0.0})

    # Where losses cannot decide it, no search is needed to tell that every unit must go to its limit.
    is_hopeless = survey.load_mw > survey.most_mw or max(survey.load_mw, demand_mw) < survey.least_mw
    has_units = survey.slack[1] >= 0
    if is_hopeless or not has_units:
        standing = standing.model_copy(update={"search": None, "price": None, "has_failed": False})
    if (is_hopeless or standing.has_failed) and (share := _share(whole.balance, band_mw)):
        return _call("survey", standing, share=share)
    if has_units and not is_hopeless and (search := _search(standing, found)):
        return search
    is_known = (standing.buses, standing.price, standing.has_failed) == (before.buses, before.price, before.has_failed)
    is_known &= abs(standing.unmet_mw - before.unmet_mw) <= band_mw and abs(size_mw - before.size_mw) < size_mw / 5
    is_known &= standing.is_underway == before.is_underway
    return None if is_known else survey_call(standing)


def _share(balance: Balance, band_mw: float) -> float | None:
    """Of each unit's headroom, which together would meet the demand as far as they can."""
    demand_mw, output_mw, least_mw, most_mw = balance
    missing_mw = min(max(demand_mw, least_mw), most_mw) - output_mw
    headroom_mw = abs((most_mw if missing_mw > 0 else least_mw) - output_mw)
    return missing_mw / max(headroom_mw, abs(missing_mw)) if abs(missing_mw) > band_mw else None


def _search(standing: Standing, found: Findings) -> Call | None:
    """Its first call, if anything calls for one."""
    scale, last = found.survey.scale(), standing.basis
    absent = tuple(sorted(bus for bus, count in found.unheard.items() if count < 0))
    if absent and not scale.is_voltage_held:  # what holds it must be out there
        scale = scale._replace(slack_bus=absent[0])
    is_same_grid = (
        last is not None and (last.absent, last.scale.buses) == (absent, scale.buses) and not found.is_rewired
    )
    is_changed = found.change_mw > 0 or not is_same_grid or (standing.search is None and not standing.has_failed)
    can_correct = found.is_off and not standing.is_underway
    if not (is_changed or (not standing.has_failed and (can_correct or found.tie_change_mw))):
        return None

    takes_offsets = found.is_off and is_same_grid and (not is_changed or standing.deferred >= _MOST_DEFERRED)
    change, barrier = (found.change_mw + found.tie_change_mw) / scale.size_mw, None
    if last and is_same_grid and standing.search and change < _FAR and _is_alike(scale.size_mw, last.scale.size_mw):
        scale = scale._replace(size_mw=last.scale.size_mw, price=last.scale.price)
        barrier = _LEAST_BARRIER + _BARRIER_PER_CHANGE * change
    standing = standing.model_copy(
        update={
            "basis": trusted(Basis, {"scale": scale, "absent": absent}),
            "most_lag_mw": 0.0 if takes_offsets and not standing.is_underway else standing.most_lag_mw,
            "deferred": standing.deferred + 1 if found.is_off and not takes_offsets else 0,
            "corrections": 0 if is_changed else min(standing.corrections + 1, MOST_COUNTED),
        }
    )
    start = "warm" if barrier else "flat"
    return _call("linearise", standing, start=start, takes_offsets=takes_offsets, barrier=barrier)


def _is_alike(size_mw: float, other_mw: float) -> bool:
    return 1 / _SIZE_DRIFT < size_mw / other_mw < _SIZE_DRIFT


def _call(task: str, standing: Standing, **keys: object) -> Call:
    return trusted(Call, {"task": task, "standing": standing, **keys})
