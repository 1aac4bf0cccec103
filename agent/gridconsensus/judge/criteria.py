"""What the judge is told: how long things take on this grid, and how exact its meters are."""

from gridconsensus.grid.equipment import Metering
from gridconsensus.grid.fields import Record
from gridconsensus.protocol.faults import Network
from gridconsensus.protocol.timing import Timing


class Criteria(Record):
    algorithm: str
    timing: Timing
    network: Network
    meters: Metering
    meter_count: int
    has_real_equipment: bool
    balance_tolerance: float | None
    speed: float
    timeout_s: float | None
    defence: bool = True

    @property
    def reading_interval_s(self) -> float:
        """A meter with errors cannot report by exception, so it reads once a heartbeat unless told otherwise."""
        return self.meters.interval_s or (0.0 if self.meters.is_exact else self.timing.heartbeat_s)

    @property
    def most_samples(self) -> int:
        """Kept of one phase. With real equipment a phase may last for weeks, and its beginning matters little."""
        return 500 if self.has_real_equipment else 100_000
