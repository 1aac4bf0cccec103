"""A grid with `losses = "none"`, as an AC grid that behaves alike: no resistance, no reactive power, small angles."""

from dataclasses import replace

from gridconsensus.algorithms.base import View
from gridconsensus.grid.model import Bus
from gridconsensus.grid.units import Unit
from gridconsensus.grid.wiring import Wiring

_SHRUNK = 0.01
"""Every reactance and phase shift, by this factor. Flows then divide as they do in a DC power flow."""


class Lossless:
    """Each part stays the same object while its source does, since a new one counts as a change."""

    def __init__(self) -> None:
        self._wirings: tuple[Wiring | None, Wiring | None] = None, None
        self._units: tuple[tuple[Unit, ...], tuple[Unit, ...]] = (), ()

    def as_ac(self, view: View) -> View:
        if not (view.wiring and view.wiring.lossless):
            return view
        if view.wiring is not self._wirings[0]:
            self._wirings = view.wiring, _ideal(view.wiring)
        if view.units is not self._units[0]:
            self._units = view.units, tuple(u.model_copy(update={"v_pu": 1.0, "q_mvar": 0.0}) for u in view.units)
        return replace(view, wiring=self._wirings[1], units=self._units[1], load_mva=complex(view.load_mva.real))


def _ideal(wiring: Wiring) -> Wiring:
    lines = []
    for line in wiring.lines:
        shrunk = {"x_pu": _SHRUNK * (line.x_pu or line.r_pu) * line.tap, "shift_deg": _SHRUNK * line.shift_deg}
        lines.append(line.model_copy(update={"r_pu": 0.0, "g_pu": None, "b_pu": 0.0, "tap": 1.0, **shrunk}))
    return wiring.model_copy(update={"bus": Bus(id=wiring.bus.id, load_mw=wiring.bus.load_mw), "lines": tuple(lines)})
