import gc
import os
import signal
from collections import defaultdict

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)  # under nohup, or the processes under test would ignore it too

import pytest

from support import Processes, Tap


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture
def broker(processes):
    return processes.broker()


@pytest.fixture
def logging_mosquitto(processes):
    """A Mosquitto that logs every packet."""
    return processes.mosquitto("allow_anonymous true", "log_type all", "log_dest stderr")


@pytest.fixture
def tap_on():
    taps = []
    yield lambda *arguments, **options: taps.append(Tap(*arguments, **options)) or taps[-1]
    for tap in taps:
        tap.close()


@pytest.fixture
def page():
    from browsing import browser_page

    with browser_page() as page:
        yield page


@pytest.fixture
async def bridged():
    """A bridge before Modbus stand-ins."""
    from stand_ins import Site

    yield (made := Site())
    await made.close()


@pytest.fixture
def write(tmp_path):
    """Write a file in the test's folder and return its path."""

    def write(text, name="scenario.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Sorts the cases of a test with `sample` into quick ones, long ones and studies."""
    sampled = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sample"):
            sampled[item.function].append(item)
    for cases in sampled.values():
        counts = cases[0].get_closest_marker("sample").kwargs
        in_ci = spread(cases, counts.get("in_ci", len(cases)))
        light = [case for case in in_ci if not case.get_closest_marker("long")]
        quick = spread(light, counts.get("quick", len(light)))
        for case in cases:
            if case not in quick:
                case.add_marker("long" if case in in_ci else "study")


def spread(cases, count):
    return [cases[number * len(cases) // count] for number in range(count)] if count < len(cases) else cases


def pytest_collection_finish():
    gc.freeze()  # or the collector would keep walking all that the tests have imported
    gc.set_threshold(10_000)
