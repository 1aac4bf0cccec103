"""PYPOWER cases as files and as dicts, and MAT 7.3."""

import re
import sys
from pathlib import Path

import h5py
import numpy as np
import pypower
import pytest
import scipy.io
from pypower.api import case14

from gridconsensus import InputError
from gridconsensus.grid.cases import pypower_case_names, read_case
from gridconsensus.readers.cases import limits
from gridconsensus.readers.cases.mat73 import mat73_variables

CASE = """import numpy as np
from pypower.idx_bus import PD, QD

KW = 1e3

def tiny():
    '''Two buses.'''
    ppc = dict(version="2", baseMVA=100)
    ppc["bus"] = np.array([[1, 3, 10, 0, 0, 0, 1, 1, 0], [2, 1, 50, 5, 0, 0, 1, 1, -2]], dtype=float)
    ppc["gen"] = np.array([[1, 0, 0, np.inf, -np.inf, 1, 100, 1, 200, 0]])
    ppc["branch"] = np.array([[1, 2, 0, 1 / 10, 0, 0, 0, 0, 0, 0, 1]])
    ppc["gencost"] = np.array([[2, 0, 0, 2, 30, 0]])
    STATEMENT
    return ppc

if __name__ == "__main__":
    runpf(tiny())
"""


def read(folder, statement, name="tiny.py"):
    (folder / name).write_text(CASE.replace("STATEMENT", statement), encoding="utf-8")
    return read_case(folder / name)


@pytest.mark.parametrize("name", [name for name in pypower_case_names() if name != "case4gs"])
def test_the_files_of_pypower_read_as_they_run(name):
    assert read_case(Path(pypower.__file__).with_name(f"{name}.py")) == read_case(name)


@pytest.mark.parametrize(
    ("statement", "loads"),
    [
        ('ppc["bus"][:, [PD, QD]] /= KW', [0.01, 0.05]),
        ('bus = ppc["bus"]; bus[1, 2] = 2 ** 3', [10, 8]),
        ('bus = ppc["bus"]; bus[:, 2:4] *= 2', [20, 100]),
        ('ppc["bus"][ppc["bus"][:, 1] == 1, PD] = np.sqrt(9)', [10, 3]),
        ('ppc["made"] = today(); print(ppc)', [10, 50]),
        ('for k in range(2): ppc["label"][k] = f"bus {k}"', [10, 50]),
        ("pass\N{NO-BREAK SPACE}", [10, 50]),
    ],
)
def test_statements_are_applied_or_passed_over(tmp_path, statement, loads):
    assert [bus.load_mw for bus in read(tmp_path, statement, "renamed.py").buses] == pytest.approx(loads)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("scale(ppc)", "scale could change the case"),
        ('ppc["bus"].fill(0)', "fill could change the case"),
        ('ppc["bus"] = read("bus.csv")', "read is not a supported function"),
        ('ppc["bus"][0, 2] = rand()', "rand is not a supported function"),
        ('for row in ppc["bus"]: row[2] *= 2', "for is not supported"),
        ('for row in ppc["bus"]: row *= 2', "for is not supported"),
        ("if big: return None", "if is not supported"),
        ('exec("ppc.clear()")', "no code is executed"),
        ('ppc["bus"] = np.array([[1.5]], dtype=int)', "not supported with these arguments"),
        ("x = np.zeros((1e6, 1e6))", "limit"),
        ("x = np.ones((1e5, 1)) + np.ones((1, 1e5))", "limit"),
        ("x = = 1", "not Python 3"),
    ],
)
def test_what_could_change_the_tables_unseen_is_refused(tmp_path, statement, cause):
    with pytest.raises(InputError, match=f"tiny.py, line 13: .*{re.escape(cause)}"):
        read(tmp_path, statement)


def test_nothing_is_executed(tmp_path):
    assert read(tmp_path, f"open({str(tmp_path / 'ran')!r}, 'w')").demand_mw == 60
    assert not (tmp_path / "ran").exists()


def test_a_dict_may_hold_lists_and_is_left_as_it_was():
    case = {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in case14().items()}
    assert read_case(case) == read_case("case14")
    assert case["bus"] == case14()["bus"].tolist()
    with pytest.raises(InputError, match="bus must hold real numbers, in rows of equal length"):
        read_case(case | {"bus": [[1, 2], [3]]})


def saved_as_73(path, case):
    """In MATLAB's layout: columns first, text as UTF-16 numbers, and cells as references."""

    def put(group, name, value):
        if isinstance(value, list):
            cells = [put(group.file.require_group("#refs#"), f"{name}{k}", item).ref for k, item in enumerate(value)]
            return group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
        is_text = isinstance(value, str)
        data = np.frombuffer(value.encode("utf-16-le"), "<u2") if is_text else value
        node = group.create_dataset(name, data=np.atleast_2d(data).T, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in case.items():
            put(file.require_group("mpc"), name, value)
    return path


def test_mat_73(tmp_path, monkeypatch):
    names = [f"Bahía {number}" for number in range(14)]
    path = saved_as_73(tmp_path / "case.mat", case14() | {"bus_name": names})
    assert read_case(path) == read_case(case14() | {"bus_name": names})
    monkeypatch.setattr(limits, "UNPACKED_MAT_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit of 1,000 bytes"):
        read_case(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"case\.mat: the file is damaged"):
        read_case(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"needs h5py.*pip install h5py"):
        read_case(path)


def test_a_73_file_that_matlab_wrote_has_the_values_of_its_older_twin():
    samples = Path(scipy.io.matlab.__file__).parent / "tests/data"
    path = samples / "testhdf5_7.4_GLNX86.mat"
    older = scipy.io.loadmat(samples / "testdouble_7.4_GLNX86.mat")["testdouble"]
    np.testing.assert_array_equal(mat73_variables(path.read_bytes(), path)["testdouble"], older, strict=True)


def test_mat_73_does_not_follow_links_to_other_files(tmp_path):
    other = saved_as_73(tmp_path / "other.mat", case14())
    with h5py.File(tmp_path / "case.mat", "w", userblock_size=512) as file:
        file["mpc"] = h5py.ExternalLink(str(other), "mpc")
    with pytest.raises(InputError, match="links to data elsewhere"):
        read_case(tmp_path / "case.mat")
