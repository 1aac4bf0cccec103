"""How a device's figures are encoded, in registers and in MQTT payloads."""

import pytest

from gridconsensus.bridge.points import Register, Topic, spans_of


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ({"type": "int16", "scale": 10}, -20, [0xFFFE]),
        ({"type": "int16", "scale": -1}, 2, [0xFFFE]),
        ({"type": "uint32"}, 0x12345, [1, 0x2345]),
        ({"type": "int32", "low_word_first": True}, -2, [0xFFFE, 0xFFFF]),
        ({"type": "float32", "scale": 1000}, 1500, [0x3FC0, 0]),
        ({"type": "float64", "low_word_first": True}, -2, [0, 0, 0, 0xC000]),
    ],
)
def test_a_register_is_read_and_written_as_modbus_has_it(keys, value, words):
    register = Register(address=7, **keys)
    assert register.words_for(register.count_for(value)) == words
    assert register.read({("holding", at): word for at, word in enumerate(words, 7)}) == value


@pytest.mark.parametrize(
    ("kind", "value", "word"),
    [("int16", 4e4, 0x7FFF), ("int16", -4e4, 0x8001), ("uint16", -1, 0), ("uint16", 1e9, 0xFFFE)],
)
def test_a_value_that_does_not_fit_never_wraps_round(kind, value, word):
    assert Register(address=0, type=kind).words_for(value) == [word]


@pytest.mark.parametrize("words", [[0x7FC0, 0], [0x7F80, 0], [0x7F00, 0]], ids=["nan", "infinite", "huge"])
def test_a_senseless_figure_is_none(words):
    assert Register(address=0, type="float32").read({("holding", at): word for at, word in enumerate(words)}) is None


def test_a_reading_joins_adjacent_registers_and_crosses_only_a_gap_that_is_known_to_answer():
    registers = [Register(address=address, type="int32") for address in (0, 2, 5)]
    registers.append(Register(address=2, type="int32", table="input"))
    assert spans_of(registers) == [("holding", 0, 4), ("holding", 5, 2), ("input", 2, 2)]
    assert spans_of(registers, {4}) == [("holding", 0, 7), ("input", 2, 2)]


@pytest.mark.parametrize(
    ("path", "payload", "value"),
    [
        ((), b" 12.5\n", 12.5),
        ((), b"unavailable", None),
        ((), b"ON", 1),
        ((), b"nan", None),
        ((), b"\xff", None),
        ("value", b'{"value": null}', None),
        ("value", b'{"value": {"a": 1}}', None),
        ("value", b'{"value": 1e999}', None),
        ("output", b'{"output": false}', 0),
        ("ENERGY.Power.1", b'{"ENERGY": {"Power": [3, "4"]}}', 4),
        (["a.b"], b'{"a.b": 7}', 7),
    ],
)
def test_a_payload_gives_a_figure_or_says_that_it_has_none(path, payload, value):
    assert Topic(topic="t", path=path).read(payload) == value


@pytest.mark.parametrize("payload", [b"", b"{", b"3", b'"text"', b'{"b": 1}', b"[1]", b"[" * 100_000], ids=len)
def test_a_payload_without_the_path_is_about_something_else(payload):
    with pytest.raises(LookupError):
        Topic(topic="t", path="a").read(payload)
