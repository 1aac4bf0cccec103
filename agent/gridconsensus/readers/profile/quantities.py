"""What a column sets, going by its heading."""

import re
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple, Self

from gridconsensus.grid.model import Grid
from gridconsensus.grid.outcome import renewables
from gridconsensus.readers.numbers import LONGEST_CELL, number_readings
from gridconsensus.readers.table import words

MW_IN = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "tw": 1e6}
SHARE_IN = {"pu": 1.0, "%": 0.01}
PER_KWH = "/kwh"

_MISSING = {"", "-", "--", "–", "?", "na", "n/a", "n/e", "nan", "nd", "null", "none", "#n/a", "#nv", "<na>"}
_MISSING |= {"n.a.", "n.v.", "unavailable", "unknown", "undefined", "no data"}
_UNIT_NAMES = {"p.u.": "pu", "p.u": "pu", "percent": "%"}
_IN_WORDS = re.compile(
    r"\b(?:(kilo|mega|giga|tera)[ -]?)?watt(?:s|[ -]?(hours?|hrs?|stunden?|heures?|timer|uur))?\b"
    r"|\b([kmg]?)w[ ·*.-](h)(?:rs?)?\b|\b([kmg])w(h)rs?\b"
)
_OTHER_UNIT = re.compile(
    r"\b(?:[kmg]va(?:rh?|h)?|[kmgt]j|joules?|(?:mm|k)?btu|therms?|kcal|[mc]cf|m[3³]|amps?|amperes?|volts?)\b"
)
_QUALIFIER = re.compile(
    r"(?:(?:actual|forecast|total|net|gross|mean|average|avg|estimated|measured|local|active|hourly|\d+ ?\w*)\b ?)+"
)
_UNITS = {*MW_IN, *(f"{unit}h" for unit in MW_IN), *SHARE_IN}
_FACTOR = re.compile(
    r"(?:(?:load|demand) ?)?(?:(?:factor|scale|multiplier)(?: pu| ?%)?|%|percent)|p\.?u\.?|per[ -]unit"
)
_BUS = re.compile(r"(?:load[ _])?(?:bus[ _]?)?(.+?)(?:[ _]*[ _(\[]([kmg]wh?|(?<=[(\[])wh?)[)\]]?)?", re.IGNORECASE)
_SETTING = re.compile(
    r"unit[ _](.+?)[ _](?:(p[ _]?m(?:in|ax))(?:[ _]+[(\[]?([kmg]?w)[)\]]?)?|(c1|sell[ _]price)(?: [(\[].*)?)",
    re.IGNORECASE,
)
_LOAD_WORD = re.compile(
    r"load|demand|consum|verbrauch|consomm|netzlast|\b(?:total|system|last|carga|charge|leistung|usage|nd)\b"
)
_VAGUE_WORD = re.compile(r"(?:(?:active )?power|p|values?|energy|quantity|profile)?")
_NOT_LOAD = re.compile(
    r"\b(?:price|cost|[kmg]?var|reactive|generation"
    r"|solar|pv|wind|residual|shed|shedding|loss|losses|id|bus|unit|q ?load)\b"
)
_PRICE = re.compile(r"price|preis|pri(?:s|js|x)\b|precio|\blmp\b|(?:/ ?|per )[km]wh\b")
_FORECAST = re.compile(r"forecast|ahead|prognos|pr[eé]vis|predict|scheduled")


class Target(NamedTuple):
    kind: Literal["factor", "total", "bus", "unit"]
    id: str = ""
    key: str = ""
    """Of `set-unit`."""

    @property
    def is_price(self) -> bool:
        return self.key in ("c1", "sell_price")


FACTOR, TOTAL = Target("factor"), Target("total")


class Known(NamedTuple):
    """What headings may refer to."""

    buses: Collection[str]
    bus_named: Mapping[str, str] = {}
    units: Collection[str] | None = None
    """None for any."""
    tie: str = "ID"
    """For advice, as are the next two: the unit that a price is most likely for."""
    renewable: str = "ID"
    size_mw: float | None = None

    @classmethod
    def of(cls, grid: Grid) -> Self:
        named: dict[str, list[str]] = {}
        for bus in grid.buses:
            named.setdefault(" ".join(bus.name.split()), []).append(bus.id)
        unique = {name: ids[0] for name, ids in named.items() if name and len(ids) == 1}
        sellers = sorted((unit for unit in grid.units if not unit.storage), key=lambda unit: unit.p_min_mw)
        tie, renewable = (next((unit.id for unit in units), "ID") for units in (sellers, renewables(sellers)))
        ids = {bus.id for bus in grid.buses}
        return cls(ids, unique, {unit.id for unit in grid.units}, tie, renewable, grid.demand_mw)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def unit_in(text: str) -> str | None:
    """The unit that a heading names, such as "kw", "mwh" or "pu"."""
    plain = re.sub(r"per[ -]unit", "pu", words(text.replace("%", " % ")))
    plain = _IN_WORDS.sub(_as_symbol, re.sub(r"\b([kmg]) (?=wh?\b)", r"\1", plain))
    if re.search(r"(?:/ ?|per )[km]wh\b", plain):
        return PER_KWH if "kwh" in plain else None
    is_watt = plain.endswith("w") or bool(re.search(r"watt|[(\[]w[)\]]", text.lower()))  # else it may be west
    found = (_UNIT_NAMES.get(word, word) for word in re.split(r"[ ,/]", plain))
    return next((word for word in found if word in _UNITS and (word != "w" or is_watt)), None)


def _as_symbol(found: re.Match[str]) -> str:
    prefix, hours = (next(filter(None, found.groups()[first::2]), "")[:1] for first in (0, 1))
    return f"{prefix}w{'h' * bool(hours)}"


def is_a_unit(cell: str) -> bool:
    """And nothing else."""
    plain = _IN_WORDS.sub(_as_symbol, words(cell))
    return plain == unit_in(cell) or bool(_OTHER_UNIT.fullmatch(plain))


def strange_unit_in(heading: str, given_apart: str = "") -> str | None:
    """What stands where a unit would, in a heading whose unit `unit_in` does not know. A capitalised word is a name."""
    if given_apart:
        return given_apart
    if found := _OTHER_UNIT.search(words(heading)):
        return found[0]
    places = re.findall(r"[(\[]([^()\[\]]+)[)\]]|\bin ([a-z]\S*)$", heading[: 2 * LONGEST_CELL])
    texts = ((bracketed or after_in).strip() for bracketed, after_in in places)
    return next((t for t in texts if not (_QUALIFIER.fullmatch(words(t)) or re.match(r"[A-Z]\w{3}", t))), None)


def is_price(heading: str) -> bool:
    return bool(_PRICE.search(words(heading)))


def is_generation(heading: str) -> bool:
    return bool(re.search(r"\b(?:generation|solar|pv|wind|production|yield)\b", words(heading)))


def target_of(heading: str, known: Known) -> tuple[Target, str | None] | None:
    """The bus, unit's setting or factor that a heading names outright, and its unit if it gives one."""
    if heading in known.buses:
        return Target("bus", heading), None
    if len(heading) > 2 * LONGEST_CELL:
        return None
    if _FACTOR.fullmatch(words(heading)):
        return FACTOR, unit_in(heading)
    if (setting := _SETTING.fullmatch(heading)) and (known.units is None or setting[1] in known.units):
        key = f"p_{setting[2][-3:]}_mw" if setting[2] else setting[4].replace(" ", "_")
        return Target("unit", setting[1], key.lower()), setting[3].lower() if setting[3] else unit_in(
            heading[setting.end(1) :]
        )
    if named := _BUS.fullmatch(heading):
        # The id itself may begin with "bus".
        for name in (heading[: named.end(1)], named[1]):
            if name in known.buses or name in known.bus_named:
                return Target("bus", name if name in known.buses else known.bus_named[name]), named[2] and named[
                    2
                ].lower()
    # A spreadsheet formats a bus number like the numbers below it, as in 2.00.
    numbered = {f"{number:.15g}" for number in number_readings(heading).values()}
    if len(numbered) == 1 and (bus := numbered.pop()) in known.buses and not heading.endswith("%"):
        return Target("bus", bus), None
    return None


def is_meant_for_one_part(heading: str) -> bool:
    """Whether it looks like a bus or a unit, so that leaving it out would hide a slip of the pen."""
    return bool(re.match(r"(?:load[ _])?(?:bus|unit[ _])", heading, re.IGNORECASE) or number_readings(heading))


def is_reactive(heading: str) -> bool:
    return bool(re.search(r"\b(?:[km]var|reactive)\b", words(heading)))


def likeness_to_total(heading: str) -> int:
    """How surely a heading names the whole grid's load: 0 for not at all."""
    plain = words(heading)
    bare = " ".join(word for word in plain.split() if unit_in(word) is None)
    if _NOT_LOAD.search(re.sub(r"per unit", "", plain)) or is_price(heading):
        return 0
    if _LOAD_WORD.search(plain):
        return 3 if _FORECAST.search(plain) else 4 + bool(re.search(r"\b(?:total|system|actual|netzlast)\b", plain))
    return 2 if _VAGUE_WORD.fullmatch(bare) else int(unit_in(heading) not in (None, PER_KWH, "%"))
