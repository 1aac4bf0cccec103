"""A bridge's file."""

import re
from pathlib import Path

import pytest

from gridconsensus.bridge.config import read_config
from gridconsensus.errors import InputError
from support import ROOT

UNIT = 'bus = "b"\n[[units]]\nid = "u"\nhost = "device"\nfallback_kw = 0\n'
MAPPED = UNIT + 'p_min_kw = 0\np_max_kw = 9\nregisters.power = { address = 0, type = "int16" }\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('bus = "b"', "give [[units]] or a [load_meter]"),
        (UNIT.replace("fallback_kw = 0", ""), "units[1]: fallback_kw is required"),
        (UNIT + "p_min_kw = 1", "the fallback must lie between"),
        (UNIT + UNIT.replace('bus = "b"', "").replace('"u"', '"v"'), "the same setpoint register"),
        (MAPPED.replace("p_max_kw = 9", 'registers.setpoint = { address = 1, type = "int16" }'), "give p_min_kw and"),
        (MAPPED + 'registers.setpoint = { address = 1, type = "int16", table = "input" }', "must be holding"),
        (MAPPED + 'registers.energy = { address = 65535, type = "int32" }', "units[1].registers.energy: it ends"),
        (MAPPED + 'registers.energy = { address = 1, type = "int32", scale = 0 }', "scale must not be 0"),
        (MAPPED + 'registers.energy = { address = 1, type = "int16", percent_of = "capacity" }', "give capacity_kwh"),
        (MAPPED + 'registers.energy = { address = 1, type = "int16", stopped = [1] }', "stopped does not apply"),
        (MAPPED + 'registers.switches = [{ address = 1, type = "int16" }]', "address 1 needs a value"),
        (MAPPED + 'registers.run = { address = 1, type = "bit" }', "go together"),
        (UNIT + 'map = "victron"', "choose from victron-multi, "),
        (UNIT + 'maker = "acme"', "choose from standard, sma, "),
        (UNIT + "habits.sign = -1", "units[1].habits.sign: unknown key"),
        (UNIT + "tie = true", "has no fallback"),
        (UNIT + 'includes = ["u"]', "cannot include u"),
        (UNIT + 'topics.power.topic = "t"', "host is not for an MQTT device"),
        (UNIT.replace('host = "device"', 'topics.power.topic = "t/#"'), "topics.power[1].topic"),
        (UNIT + UNIT.replace('bus = "b"', "").replace('"u"', '"v"') + 'part = "battery"', 'includes = ["v"]'),
        (UNIT + '[[relays]]\nid = "r"\nhost = "r"\nload_kw = 1', "relays[1]: its registers or topics need run"),
        ("load_from_tie = true\n" + UNIT, "needs a unit with tie = true"),
        ("poll_s = 2\n" + UNIT, "three times poll_s"),
        ("bus = ", "line 1"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(write, text, cause):
    with pytest.raises(InputError, match=r"bridge\.toml: ") as refusal:
        read_config(write(text + "\n", "bridge.toml"))
    assert cause in str(refusal.value)


def test_the_files_in_the_manual_are_valid(write):
    files = re.findall(
        r"```toml\n(.*?)```", "".join(map(Path.read_text, sorted(ROOT.glob("docs/device*.md")))), re.DOTALL
    )
    assert [read_config(write(text))[0].bus for text in files] == ["diesel", "yard", "store", "pv", "house", "gate"]
