"""How a message becomes bytes."""

import pytest

from gridconsensus.protocol import wire


@pytest.mark.parametrize(("raised", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, TypeError)])
def test_ctrl_c_in_the_middle_of_a_message_is_still_ctrl_c(monkeypatch, raised, seen):
    def interrupted(_):
        raise raised

    monkeypatch.setattr(wire, "_plain", interrupted)
    with pytest.raises(seen):
        wire.encode(wire.Message())
