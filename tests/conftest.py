import os
import signal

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


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that the others run beside it and not after it."""
    items.sort(key=lambda item: item.name != "test_study_5_on_300_buses")
