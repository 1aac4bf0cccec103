"""Real equipment's meters, filtered as agents filter them, so that noise does not stir the plant's model."""

from collections import defaultdict
from collections.abc import Container

from gridconsensus.protocol.bus_messages import Measurement
from gridconsensus.protocol.filtering import Signal


class ExternalMeters:
    def __init__(self) -> None:
        self._signals: dict[tuple[str, str], Signal] = defaultdict(Signal)

    @property
    def noise_mw(self) -> float:
        """Of all its readings of active power added up."""
        deviations = (signal.noise.deviation for (_, key), signal in self._signals.items() if key != "/mvar")
        return float(sum(deviation**2 for deviation in deviations) ** 0.5)

    def filtered(self, bus: str, reading: Measurement, units: Container[str]) -> Measurement:
        """With these units' outputs before their governors act."""

        def value(key: str, figure: float) -> float:
            signal = self._signals[bus, key]
            signal.take(figure, reading.exact)
            return signal.value

        meters = {
            name: meter.model_copy(update={"p_mw": value(name, meter.p_mw - (meter.governor_mw or 0.0))})
            for name, meter in reading.units.items()
            if name in units
        }
        load_mvar = None if reading.load_mvar is None else value("/mvar", reading.load_mvar)
        return reading.model_copy(
            update={"load_mw": value("/mw", reading.load_mw), "load_mvar": load_mvar, "units": meters}
        )
