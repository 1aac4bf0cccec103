"""How the readers' CPU time grows: each reads a file of a usual size, and one ten times as large."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat

from gridconsensus.readers.cases import read_case
from gridconsensus.readers.profile import read_profile
from gridconsensus.readers.unit_table import read_unit_table
from gridconsensus.scenario.sources import load_scenario

HOURS, BUSES = 8760, 2000
MOST_RATIO = 15


def hours(count: int) -> Iterator[tuple[datetime, float]]:
    """On a local clock, with its changes."""
    start = datetime(2015, 1, 1, tzinfo=UTC)
    for hour in range(count):
        local = (start + timedelta(hours=hour)).astimezone(ZoneInfo("America/New_York"))
        yield local.replace(tzinfo=None), 100 + hour / 1024


def dated_csv(path: Path, count: int) -> None:
    path.write_text("time,demand\n" + "".join(f"{moment:%m/%d/%Y %H:%M},{mw}\n" for moment, mw in hours(count)))


def long_csv(path: Path, count: int) -> None:
    path.write_text("time,bus,load\n" + "".join(f"{at},{bus},{mw}\n" for at, mw in hours(count // 2) for bus in "45"))


def workbook(path: Path, count: int) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (("time", "demand"), *hours(count)):
        sheet.append(row)
    book.save(path)


def unit_csv(path: Path, count: int) -> None:
    path.write_text("id,c2,c1\n" + "".join(f"{unit},0.01,{20 + unit / 64}\n" for unit in range(count)))


def chain(count: int) -> dict[str, Any]:
    fed = range(1, count, 10)
    return {
        "baseMVA": 100.0,
        "bus": np.array([[bus, 2, 1.5, 0.5, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for bus in range(1, count + 1)]),
        "gen": np.array([[bus, 0, 0, 9.5, -9.5, 1, 100, 1, 50, 0] for bus in fed]),
        "branch": np.array([[bus, bus + 1, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1] for bus in range(1, count)]),
        "gencost": np.array([[2, 0, 0, 3, 0.01, 20, 0] for _ in fed]),
    }


def m_file(path: Path, count: int) -> None:
    tables = {name: ";\n".join(str(row)[1:-1] for row in np.atleast_2d(v).tolist()) for name, v in chain(count).items()}
    path.write_text("".join(f"mpc.{name} = [\n{rows}];\n" for name, rows in tables.items()))


def py_file(path: Path, count: int) -> None:
    tables = "".join(f'"{name}": array({np.asarray(value).tolist()}),\n' for name, value in chain(count).items())
    path.write_text(f"def case():\n    return {{{tables}}}")


def mat_73(path: Path, count: int) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in chain(count).items():
            file[f"mpc/{name}"] = np.atleast_2d(value).T


def toml_file(path: Path, count: int) -> None:
    path.write_text("".join(f"[[buses]]\nid = {json.dumps(str(bus))}\nload_kw = 1.5\n" for bus in range(count)))


def pandapower_json(path: Path, count: int) -> None:
    import pandapower as pp

    network = pp.create_empty_network()
    buses = pp.create_buses(network, count, 110)
    pp.create_lines(network, buses[:-1], buses[1:], 1, "149-AL1/24-ST1A 110.0")
    pp.create_loads(network, buses, 0.01)
    pp.create_poly_cost(network, pp.create_ext_grid(network, 0), "ext_grid", 30)
    pp.to_json(network, str(path))


def profile(path: Path) -> object:
    return read_profile(path, ["4", "5"])


READERS: dict[str, tuple[int, Callable[[Path, int], None], Callable[[Path], object]]] = {
    "dated.csv": (HOURS, dated_csv, profile),
    "long.csv": (HOURS, long_csv, profile),
    "dated.xlsx": (HOURS, workbook, profile),
    "units.csv": (BUSES, unit_csv, read_unit_table),
    "case.m": (BUSES, m_file, read_case),
    "case.py": (BUSES, py_file, read_case),
    "case.mat": (BUSES, lambda path, count: savemat(path, {"mpc": chain(count)}), read_case),
    "case73.mat": (BUSES, mat_73, read_case),
    "scenario.toml": (BUSES, toml_file, load_scenario),
    **({"pandapower.json": (BUSES, pandapower_json, read_case)} if find_spec("pandapower") else {}),
}


def cpu_s(read: Callable[[Path], object], path: Path) -> float:
    started = time.process_time()
    read(path)
    return time.process_time() - started


def main() -> int:
    print(f"{'file':16}{'rows':>7}{'CPU s':>8}{'× 10':>8}{'ratio':>7}")
    ratios = []
    with TemporaryDirectory() as folder:
        for name, (count, write, read) in READERS.items():
            path, seconds = Path(folder, name), []
            for size, repeats in ((count, 5), (10 * count, 2)):
                write(path, size)
                seconds.append(min(cpu_s(read, path) for _ in range(repeats)))
            ratios.append(seconds[1] / seconds[0])
            print(f"{name:16}{count:7}{seconds[0]:8.3f}{seconds[1]:8.3f}{ratios[-1]:7.1f}", flush=True)
    return int(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
