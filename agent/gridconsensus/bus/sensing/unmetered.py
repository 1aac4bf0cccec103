"""Secondary control: demand that no meter sees shows as a lasting answer of the governors, and is then counted.

During a transient the same power is already on its way from the dispatch. So an answer counts only once it has held
steady for a while, and only while the dispatch believes itself balanced.
"""

import math
from collections import deque
from statistics import fmean

from gridconsensus.algorithms.base import Step
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.protocol.filtering import Noise
from gridconsensus.protocol.timing import Timing

_LASTING_S, _LASTING_BEYOND_A_LIMIT_S = 8.0, 1.0
"""Less takes it up sooner, and mistakes a slow unit for it. A limit that a real meter shows broken cannot wait."""
_ANSWER_S = 2.0
"""For units to begin to answer a correction, before which it would be made twice."""
_READINGS_OF_GRACE = 2.5
"""Each governor shows only its share. So a bus keeps its finding back while the others come to theirs, which its
correction would spoil. However quick the meters, that takes `_ANSWER_S`, since buses do not come to rest at once."""
_STEADY = 0.15
"""The two halves of that time agree to this share. A lag of three seconds falls by twice as much in one."""
_LEAST, _LEAST_PER_NOISE = 1e-4, 0.05
"""Of the governing units' size. Less leaves a smaller imbalance, and keeps a grid talking."""
_AT_WORK = Step(steady=False)


class Unmetered:
    def __init__(self, timing: Timing) -> None:
        self.demand_mw = 0.0
        self.is_watching = False
        """An answer may prove to last, so more readings are wanted."""
        self._is_answered = False
        self._dispatch = _AT_WORK
        self._answers: deque[tuple[float, float]] = deque()
        self._noise = Noise()
        self._largest_mw, self._deaf_until = 0.0, -math.inf
        self._found_mw, self._due_at = 0.0, math.inf
        self._corrected_mw = 0.0
        self._overdue_s = timing.overdue_s
        self._read_at, self._least_gap_s = -math.inf, math.inf

    def read(self, now: float, snapshot: Snapshot, noise: float) -> None:
        """`noise` is that of the bus's other meters, as a share of a reading."""
        meters, answer_mw, size_mw, excess_mw = snapshot.meter.units, 0.0, 0.0, 0.0
        for unit in (*snapshot.units, *snapshot.out):
            if (meter := meters.get(unit.id)) and meter.governor_mw is not None:
                answer_mw, size_mw = answer_mw + meter.governor_mw, size_mw + unit.size_mw
                excess_mw += meter.p_mw - unit.clip(meter.p_mw)
                self._largest_mw = max(self._largest_mw, abs(meter.p_mw))
        if not snapshot.meter.exact:
            self._noise.take(answer_mw)
        # A limit may stand for "unlimited".
        least_mw = max(_LEAST, _LEAST_PER_NOISE * noise) * min(size_mw, 20 * self._largest_mw)
        is_unexplained = _is_unexplained(answer_mw, self._dispatch)
        self._is_answered = abs(answer_mw) > least_mw
        self.is_watching = is_unexplained and self._is_answered
        gap_s, self._read_at = now - self._read_at, now
        self._least_gap_s = min(self._least_gap_s, gap_s)
        # An ideal meter answers when asked. If it is overdue, so may be the news that would explain the governors.
        if snapshot.meter.exact and gap_s > self._least_gap_s + self._overdue_s:
            self._answers.clear()
        if now < self._deaf_until or not (self.is_watching or (size_mw and not snapshot.meter.exact)):
            self._answers.clear()
        else:
            self._answers.append((now, answer_mw))
            is_urgent = snapshot.is_real and abs(excess_mw) > max(least_mw, 2 * self._noise.deviation)
            is_urgent &= excess_mw * answer_mw > 0
            lasting_mw = self._lasting(now, _LASTING_BEYOND_A_LIMIT_S if is_urgent else _LASTING_S)
            if is_unexplained and abs(lasting_mw) > least_mw and (is_urgent or not self._found_mw):
                interval_s = (now - self._answers[0][0]) / (len(self._answers) - 1)
                grace_s = 0.0 if is_urgent else max(_READINGS_OF_GRACE * interval_s, _ANSWER_S)
                self._found_mw, self._due_at = lasting_mw, now + grace_s
        self.is_watching |= bool(self._found_mw)
        if now >= self._due_at:
            self.demand_mw, self._deaf_until = self.demand_mw + self._found_mw, now + _ANSWER_S
            self._corrected_mw, self._found_mw, self._due_at = self._found_mw, 0.0, math.inf

    def follow(self, dispatch: Step | None, is_exact: bool) -> bool:
        """Take each step, or None while its setpoints are held; return whether a reading is wanted."""
        self._dispatch = dispatch = dispatch or _AT_WORK
        if is_exact and (dispatch.waves or not dispatch.steady):  # only noise keeps a dispatch at work for good
            self._answers.clear()
        # An ideal meter does not speak again just because the dispatch has come to rest.
        return is_exact and _has_rested(dispatch) and self._is_answered and not self.is_watching

    def _lasting(self, now: float, span_s: float) -> float:
        """The mean answer if it has held steady for this long, and else 0."""
        answers = self._answers
        while len(answers) > 1 and answers[1][0] <= now - _LASTING_S:
            answers.popleft()
        begun = [number for number, (at, _) in enumerate(answers) if at <= now - 0.9 * span_s]  # meters jitter
        if not begun:
            return 0.0
        recent = [answer_mw for _, answer_mw in answers][begun[-1] :]
        half = len(recent) // 2
        earlier_mw, later_mw = fmean(recent[:half]), fmean(recent[half:])
        if self._noise.is_frozen and math.isclose(later_mw, self._corrected_mw):
            return 0.0  # it has outlasted its own correction, and to count it again would only wind up
        error_mw = 0.0 if self._noise.is_still else self._noise.deviation / math.sqrt(half)
        is_steady = abs(later_mw - earlier_mw) <= _STEADY * abs(later_mw) + 2 * error_mw
        # A transient that began within the first half can have the mean of its own tail.
        is_steady &= all(abs(each - later_mw) <= abs(later_mw) / 2 + 4 * self._noise.deviation for each in recent)
        return later_mw if is_steady and min(abs(earlier_mw), abs(later_mw)) > 2 * error_mw else 0.0


def _has_rested(dispatch: Step) -> bool:
    return dispatch.steady and not dispatch.warning


def _is_unexplained(answer_mw: float, dispatch: Step) -> bool:
    """A dispatch that is short cannot give more, and to count more would only wind up."""
    if _has_rested(dispatch):  # a mismatch that it still shows is only that of old rows
        return True
    if dispatch.mismatch_mw is None:
        return False
    if dispatch.mismatch_mw * answer_mw < 0 and dispatch.warning:
        return True
    return abs(dispatch.mismatch_mw) < abs(answer_mw) / 2
