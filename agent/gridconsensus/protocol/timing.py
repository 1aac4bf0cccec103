"""The intervals on which all processes of a grid agree."""

from typing import Self

from pydantic import model_validator

from gridconsensus.grid.fields import NonNegative, Positive, Record

PATIENCE_PERIODS = 8
"""More waits less often for nothing on a busy host, and costs more time for each lost message."""


class Timing(Record):
    period_s: Positive = 0.01
    """The shortest time between two steps of an agent, or two power flows."""
    heartbeat_s: Positive = 1.0
    """The longest that an agent stays silent."""
    timeout_s: Positive = 3.0
    """Silence after which an agent counts as dead."""
    startup_s: Positive = 15.0
    """How long to wait for an agent that has never been heard, or, beside a plant, not since a broker came back."""
    report_s: NonNegative = 0.0
    """The shortest time between two reports to observers, unless units have begun or finished moving."""

    @model_validator(mode="after")
    def _leaves_time_to_answer(self) -> Self:
        if self.heartbeat_s < 2 * self.period_s or self.timeout_s < 2 * self.heartbeat_s:
            raise ValueError("heartbeat_s must be at least twice period_s, and timeout_s twice heartbeat_s")
        return self

    @classmethod
    def suited_to(cls, bus_count: int, delay_s: float = 0.0, **chosen: float) -> Self:
        """Defaults under which the whole grid can share two cores."""
        period_s = chosen.get("period_s", round(max(0.01, bus_count * 1e-4), 4))
        heartbeat_s = chosen.get("heartbeat_s", round(max(1.0, 60 * period_s, 4 * delay_s), 3))
        timeout_s = chosen.get("timeout_s", 3 * heartbeat_s)
        defaults = {"startup_s": 5 * timeout_s, "report_s": 0.0 if bus_count <= 40 else heartbeat_s}
        return cls(**{"period_s": period_s, "heartbeat_s": heartbeat_s, "timeout_s": timeout_s, **defaults, **chosen})

    @property
    def patience_s(self) -> float:
        """How long to wait for a message that may have been lost."""
        return min(PATIENCE_PERIODS * self.period_s, self.heartbeat_s / 2)

    @property
    def quiet_s(self) -> float:
        """Time without news after which a disturbance is over."""
        return self.heartbeat_s / 2

    @property
    def overdue_s(self) -> float:
        """Silence after which a peer is asked for a sign of life."""
        return 1.3 * self.heartbeat_s

    @property
    def refresh_s(self) -> float:
        """The longest that an ideal meter, which reports only on change, stays silent."""
        return 60 * self.heartbeat_s

    @property
    def probe_s(self) -> float:
        return self.heartbeat_s / 8

    @property
    def grace_s(self) -> float:
        """How long a peer has to disprove its last will, which it can if it has merely lost one broker."""
        return 0.3 * self.heartbeat_s
