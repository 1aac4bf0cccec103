"""Which columns set what: as the scenario says, or else going by their headings."""

from typing import NamedTuple

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import some_of, warn_of
from gridconsensus.readers.profile.advice import likely_entry
from gridconsensus.readers.profile.options import ProfileKeys
from gridconsensus.readers.profile.quantities import (
    FACTOR,
    SHARE_IN,
    TOTAL,
    Known,
    Target,
    is_generation,
    is_meant_for_one_part,
    is_price,
    likeness_to_total,
    strange_unit_in,
    target_of,
    unit_in,
)
from gridconsensus.readers.profile.shapes import holds_numbers
from gridconsensus.readers.profile.time_columns import column_named, is_label
from gridconsensus.readers.table import Column, words


class Term(NamedTuple):
    """One column's part in one quantity."""

    target: Target
    column: Column
    unit: str | None
    scale: float | None = None
    is_headed_so: bool = False
    """Its heading names its target outright, so no part of it can be an unknown unit."""

    @property
    def name(self) -> str:
        """As a key of `columns`."""
        return " ".join(filter(None, self.target))

    @property
    def is_energy(self) -> bool:
        return (self.unit or "").endswith("wh") and not self.target.is_price


def choose(columns: list[Column], time: Column, keys: ProfileKeys, known: Known) -> list[Term]:
    terms = _as_told(columns, keys, known) if keys.columns and columns else _by_heading(columns, known)
    if not terms:
        raise InputError(f"{time.path}, line {time.header_line}: there is no factor column, no total and no bus column")
    terms = [term._replace(target=FACTOR) if term.target == TOTAL and term.unit in SHARE_IN else term for term in terms]
    loads = [term for term in terms if term.target.kind != "unit"]
    for term in loads:
        if term.target.kind != loads[0].target.kind:
            raise term.column.error(
                None, "give a factor, a total or MW for each bus, not both; columns in [profile] picks"
            )
    return terms


def _unit_of(column: Column) -> str | None:
    return unit_in(column.heading) or unit_in(column.unit)


def _as_told(columns: list[Column], keys: ProfileKeys, known: Known) -> list[Term]:
    terms = []
    for name, taken in keys.columns.items():
        found = (TOTAL, unit_in(name)) if words(name).split()[:1] == ["total"] else target_of(name, known)
        if found is None:
            raise InputError(
                f'{columns[0].path}: columns: {name[:40]!r} is not "total", "factor", a bus of the grid, '
                'or a setting of one of its units, such as "unit 1 p_max_mw"'
            )
        target, unit = found
        if target == TOTAL and not unit and (strange := strange_unit_in(name)):
            raise InputError(f"{columns[0].path}: columns: {strange[:40]!r} is no unit such as W, kW, MW or kWh")
        sources = [column for column in columns if not is_label(column) and holds_numbers(column)]
        if taken.column != ("*",):
            sources = [column_named(columns, heading, "columns", name) for heading in taken.column]
        terms += [Term(target, column, _unit_of(column) or unit, taken.scale) for column in sources]
    return terms


def _by_heading(columns: list[Column], known: Known) -> list[Term]:
    terms: dict[Target, Term] = {}
    unknown = []
    for column in columns:
        if found := target_of(column.heading, known):
            if found[0] in terms:
                raise column.error(None, f"it repeats column {terms[found[0]].column.index + 1}")
            terms[found[0]] = Term(found[0], column, found[1] or unit_in(column.unit), is_headed_so=True)
        elif not is_label(column) and (holds_numbers(column) or likeness_to_total(column.heading) > 3):
            unknown.append(column)
    texts = [column for column in unknown if not holds_numbers(column)]
    if all(target.kind == "unit" for target in terms) and (total := _total_among(unknown, known)):
        unknown = [column for column in unknown if column is not total]
        terms[TOTAL] = Term(TOTAL, total, _unit_of(total))
    unknown = [column for column in unknown if not any(column is text for text in texts)]
    names_parts = not terms or any(target.id for target in terms)
    for column in unknown:
        if names_parts or is_meant_for_one_part(column.heading):
            cause = "this heading is neither the load, a bus of the grid nor a unit's setting"
            raise column.error(None, f"{cause}; {_how(unknown, known)}")
    if unknown:
        [term] = terms.values()
        took = f"took {term.column.heading[:60]!r} for the load and left out"
        warn_of(term.column.path, took, [repr(column.heading[:60]) for column in unknown])
    return list(terms.values())


def _total_among(columns: list[Column], known: Known) -> Column | None:
    columns = list(filter(holds_numbers, columns)) or columns
    likeness = [0 if is_meant_for_one_part(c.heading) else likeness_to_total(f"{c.heading} {c.unit}") for c in columns]
    best = [column for column, own in zip(columns, likeness, strict=True) if own == max(likeness) > 0]
    if len(best) > 1:
        raise best[0].error(None, f"several columns may be the load; {_how(best, known)}")
    return best[0] if best else None


def _how(columns: list[Column], known: Known) -> str:
    headings = [column.heading[:40] for column in columns]
    may_add_up = len(set(headings)) > 1 and not any(is_price(heading) or is_generation(heading) for heading in headings)
    every = f', or "*" for the sum of {some_of(headings)}' * may_add_up
    return f"say what to take with columns in [profile], as in columns = {{ {likely_entry(columns, known)} }}{every}"
