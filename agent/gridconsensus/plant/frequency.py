"""A one-machine estimate of frequency: the swing equation, load damping and a first-order governor with droop.

    2H·dω/dt = g − imbalance − D·ω        T·dg/dt = −ω/R − g        (per unit of the running capacity)

It shows what an imbalance would do. It does not feed back into the dispatch.
"""

import cmath

_INERTIA_S, _DAMPING, _DROOP, _GOVERNOR_S = 3.5, 1.0, 0.05, 0.5
_SPEED_RATE, _GOVERNOR_RATE = -_DAMPING / (2 * _INERTIA_S), -1 / _GOVERNOR_S
_SPEED_BY_GOVERNOR, _GOVERNOR_BY_SPEED = 1 / (2 * _INERTIA_S), -1 / (_DROOP * _GOVERNOR_S)
_DECAY = (_SPEED_RATE + _GOVERNOR_RATE) / 2
_SWING = cmath.sqrt(((_SPEED_RATE - _GOVERNOR_RATE) / 2) ** 2 + _SPEED_BY_GOVERNOR * _GOVERNOR_BY_SPEED)


class Frequency:
    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = nominal_hz
        self._imbalance = self._speed = self._governor = self._time_s = 0.0

    @property
    def error_hz(self) -> float:
        return self._nominal_hz * self._speed

    @property
    def hz(self) -> float:
        return self._nominal_hz + self.error_hz

    @property
    def is_moving(self) -> bool:
        speed, governor = self._offsets()
        return self._nominal_hz * (abs(speed) + abs(governor) * _DROOP) > 5e-4

    def drive(self, imbalance: float) -> None:
        """By a mismatch, as a share of running capacity, from the last `advance` on."""
        self._imbalance = imbalance

    def advance(self, time_s: float) -> None:
        """Exact for any step, because the model is linear."""
        step_s, self._time_s = min(time_s - self._time_s, 100.0), time_s
        speed, governor = self._offsets()
        fade = cmath.exp(_DECAY * step_s)
        even, odd = (fade * cmath.cosh(_SWING * step_s)).real, (fade * cmath.sinh(_SWING * step_s) / _SWING).real
        self._speed += (even - 1) * speed + odd * ((_SPEED_RATE - _DECAY) * speed + _SPEED_BY_GOVERNOR * governor)
        self._governor += (even - 1) * governor + odd * (
            _GOVERNOR_BY_SPEED * speed + (_GOVERNOR_RATE - _DECAY) * governor
        )

    def skip(self, seconds: float) -> None:
        """The next `advance` is this much longer."""
        self._time_s -= seconds

    def _offsets(self) -> tuple[float, float]:
        """From the steady state of the present imbalance."""
        resting_speed = -self._imbalance / (_DAMPING + 1 / _DROOP)
        return self._speed - resting_speed, self._governor + resting_speed / _DROOP
