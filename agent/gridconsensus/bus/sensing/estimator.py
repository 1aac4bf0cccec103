"""Filters a bus's readings into its share of the demand."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

from gridconsensus.algorithms.base import Step
from gridconsensus.bus.sensing.snapshot import OWN, PLANT, Snapshot
from gridconsensus.bus.sensing.swing import SwingFilter
from gridconsensus.bus.sensing.unmetered import Unmetered
from gridconsensus.protocol.filtering import MOST_NOISE, Noise, Signal
from gridconsensus.protocol.timing import Timing

_NETWORK_BAND = 0.05
"""Losses and delivery factors stir with every trim in the grid, so they are news only beyond this share of the noise in
the bus's flows. Less leaves a smaller error, and keeps a noisy grid talking."""
_TIMES_THE_USUAL_LOAD = 100
"""A reading beyond this is in the wrong unit."""


class Estimate(NamedTuple):
    load_mw: float = 0.0
    """With what is being shed."""
    demand_mw: float = 0.0
    """This bus's part. The sum over buses that reach each other is exactly what their units must give."""
    delivery_factors: Mapping[str, float] = {}
    noise: float = 0.0
    """As a share of a reading."""
    counts_flows: bool = False
    """Some line's whole flow is in the demand."""
    is_provisional: bool = False
    """The demand holds a mean, which only another reading can replace."""
    fault: str | None = None
    network_mw: float = 0.0
    """The part of the demand that is losses and flows."""
    load_mvar: float | None = None
    is_watching: bool = False
    """Its governors may be showing demand that no meter does."""


class Estimator:
    def __init__(self, usual_load_mw: float, timing: Timing, heeds_governors: bool = True) -> None:
        self._heeds_governors = heeds_governors
        self._most_load_mw = _TIMES_THE_USUAL_LOAD * abs(usual_load_mw) or math.inf
        self._unmetered = Unmetered(timing)
        self.estimate = Estimate()
        self._load, self._network_share, self._flows = Signal(), Signal(), Noise()
        self._load_mvar = Signal()
        self._linked: Container[str] = ()
        self._swing = SwingFilter()
        self._last: Snapshot | None = None

    def read(self, now: float, snapshot: Snapshot, shed_mw: float) -> Estimate:
        """Filters need every reading, however seldom the bus steps. `shed_mw` is what it last asked to be shed."""
        last, meter, network, self._last = self._last, snapshot.meter, snapshot.network, snapshot
        if last is None or meter is not last.meter:
            if not self._is_absurd(snapshot):
                self._load.take(meter.wanted_mw(shed_mw), meter.exact)
                if meter.load_mvar is not None:
                    self._load_mvar.take(meter.load_mvar, meter.exact)
            if self._heeds_governors and (snapshot.units or snapshot.out):
                self._unmetered.read(now, snapshot, self.estimate.noise)
        share_mw, counts_flows = self._share_of_network(snapshot)
        is_damped = False
        if last is None or network is not last.network:
            if not network.exact:
                self._flows.take(sum(abs(line.flow_mw) for line in network.lines or ()))
            elif counts_flows:  # other readings are averaged anyway
                share_mw, is_damped = self._swing.take(share_mw)
            self._network_share.take(share_mw, network.exact, _NETWORK_BAND * self._flows.deviation)
        noise, known = min(max(self._load.noise.share, self._flows.share), MOST_NOISE), self.estimate.delivery_factors
        factors = {
            name: factor if abs(factor - known.get(name, math.inf)) >= _NETWORK_BAND * noise else known[name]
            for name, factor in snapshot.factors.of_units.items()
        }
        self.estimate = Estimate(
            load_mw=self._load.value,
            demand_mw=self.metered_mw + self._unmetered.demand_mw,
            delivery_factors=factors,
            noise=noise,
            counts_flows=counts_flows,
            is_provisional=is_damped,
            fault=self._fault(snapshot),
            network_mw=self._network_share.value,
            load_mvar=None if meter.load_mvar is None else self._load_mvar.value,
            is_watching=self._unmetered.is_watching,
        )
        return self.estimate

    def follow(self, dispatch: Step | None, snapshot: Snapshot) -> bool:
        """Take each step, or None while its setpoints are held; return whether a reading is wanted."""
        return self._unmetered.follow(dispatch, snapshot.meter.exact)

    @property
    def metered_mw(self) -> float:
        return self._load.value + self._network_share.value

    def among(self, snapshot: Snapshot, linked: Container[str]) -> Estimate:
        """A line to one of these counts with half its loss (Binetti et al. 2014, eq. 21), any other with its flow."""
        if linked != self._linked:
            self._linked, self._network_share, self._swing = linked, Signal(), SwingFilter()
            share_mw, counts_flows = self._share_of_network(snapshot)
            self._network_share.take(share_mw)
            demand_mw = self.metered_mw + self._unmetered.demand_mw
            self.estimate = self.estimate._replace(demand_mw=demand_mw, network_mw=share_mw, counts_flows=counts_flows)
        return self.estimate

    def _share_of_network(self, snapshot: Snapshot) -> tuple[float, bool]:
        share_mw, counts_flows = snapshot.network.loss_mw, False
        for line in snapshot.network.lines or ():
            if line.to in self._linked:
                share_mw += line.loss_mw / 2
            else:
                share_mw, counts_flows = share_mw + line.flow_mw, True
        return share_mw, counts_flows

    def _is_absurd(self, snapshot: Snapshot) -> bool:
        return snapshot.is_real and abs(snapshot.meter.load_mw) > self._most_load_mw

    def _fault(self, snapshot: Snapshot) -> str | None:
        if OWN in snapshot.silent:
            return "its meter has gone silent, so it counts on the last reading"
        if self._is_absurd(snapshot):
            return "its load reads far beyond what is usual, so it counts on the last reading that made sense"
        if self._load.noise.is_frozen or self._flows.is_frozen:
            return "its meter is frozen, so it counts on the last reading"
        return "the plant has gone silent, so it goes by its own meters alone" if PLANT in snapshot.silent else None
