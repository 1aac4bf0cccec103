"""A bus's units as an algorithm sees them: with the limits that they have now, and delivering what it asks."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from gridconsensus.algorithms.base import Step
from gridconsensus.bus.sensing.snapshot import Snapshot
from gridconsensus.bus.units.drive import Drive
from gridconsensus.bus.units.setpoints import Commands
from gridconsensus.grid.units import Unit
from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.timing import Timing


class Capability(NamedTuple):
    units: tuple[Unit, ...] = ()
    expected_mw: Mapping[str, float] = {}
    """What each will deliver at its present setpoint."""
    cover_mw: float = 0.0
    """What they still owe, and faster units should give meanwhile."""
    noise: float = 0.0


_NONE = Capability()
_MOST_PU = 2
"""A higher voltage is a fault of the algorithm, and is not passed on."""


class Equipment:
    def __init__(self, check: Callable[[Unit], None], timing: Timing) -> None:
        self.units: tuple[Unit, ...] = ()
        """Replaced only when something about them changes."""
        self.commands = Commands()
        self._check, self._timing = check, timing
        self._given: tuple[Unit, ...] = ()
        """As their settings or their plan have them."""
        self._drives: dict[str, Drive] = {}
        self._wanted: tuple[Mapping[str, float], Mapping[str, float]] = {}, {}
        """The reactive outputs and the voltages that the algorithm last asked for."""

    @property
    def is_ramping(self) -> bool:
        return any(drive.is_ramping for drive in self._drives.values())

    @property
    def faults(self) -> list[str]:
        return [fault for drive in self._drives.values() for fault in (drive.refusal, drive.follower.fault) if fault]

    @property
    def deliverable_mw(self) -> dict[str, tuple[float, float]]:
        """The limits that differ from those that the units were given."""
        limits = ((unit, self._drives[unit.id].follower.limits_mw) for unit in self._given)
        return {unit.id: found for unit, found in limits if found != (unit.p_min_mw, unit.p_max_mw)}

    def has(self, units: tuple[Unit, ...]) -> bool:
        return units is self._given or units == self._given

    def offer(self, now: float, meter: Measurement, units: tuple[Unit, ...]) -> Capability:
        self._take(now, meter, units)
        if not (drives := self._drives):
            return _NONE
        expected_mw = {name: drive.expected_mw for name, drive in drives.items()}
        noise = max([drive.follower.noise.share for drive in drives.values()])
        return Capability(self.units, expected_mw, sum([drive.follower.cover_mw for drive in drives.values()]), noise)

    def read(self, now: float, snapshot: Snapshot, units: tuple[Unit, ...], is_new: bool, is_blind: bool) -> bool:
        """Return whether the dispatch has anything to answer."""
        if not (units or self._drives):
            return False
        before, meter = self._needs(), snapshot.meter
        self._take(now, meter, units)
        for name, drive in self._drives.items():
            if is_new and name in meter.units:
                drive.follower.read(now, meter.units[name], meter.exact, name in snapshot.ties)
            if is_blind:
                drive.follower.lose_sight()
        self._review()
        return self._needs() != before

    def actuate(self, now: float, step: Step, sent_at: float) -> Commands:
        """A unit with no new target keeps its last, though the command for that may have changed."""
        if step.setpoints_mw is not None and self._drives:
            for unit in self.units:
                self._drives[unit.id].move(now, unit, step.setpoints_mw.get(unit.id), now - sent_at)
            self._wanted = step.q_mvar or {}, step.v_pu or {}
            self._review()
        return self.commands

    def _needs(self) -> object:
        return self.units, [(drive.follower.cover_mw, drive.follower.command_mw) for drive in self._drives.values()]

    def _take(self, now: float, meter: Measurement, units: tuple[Unit, ...]) -> None:
        if self.has(units):
            return
        known, self._drives, self._given = self._drives, {}, units
        for unit in units:
            self._drives[unit.id] = drive = known.get(unit.id) or Drive(unit, meter.units.get(unit.id), self._timing)
            drive.take(now, unit, self._check)
        self._review()

    def _review(self) -> None:
        told, drives = {unit.id: unit for unit in self.units}, self._drives.items()
        if (units := tuple([drive.offered(told.get(name)) for name, drive in drives])) != self.units:
            self.units = units
        p_mw, poll = {name: drive.p_mw for name, drive in drives}, any(d.follower.wants_readings for _, d in drives)
        wanted_mvar, wanted_pu = self._wanted
        q_mvar = {name: drive.gated_mvar(wanted_mvar[name]) for name, drive in drives if name in wanted_mvar}
        v_pu = {name: wanted_pu[name] for name, _ in drives if 0 < wanted_pu.get(name, 0) < _MOST_PU}
        self.commands = self.commands._replace(p_mw=p_mw, q_mvar=q_mvar or None, v_pu=v_pu or None, poll=poll)
