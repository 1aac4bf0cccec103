"""When an agent counts as dead."""

import pytest

from gridconsensus.protocol.failure_detector import FailureDetector
from gridconsensus.protocol.timing import Timing

TIMING = Timing(period_s=0.01, heartbeat_s=1, timeout_s=3, startup_s=15)


class TestFailureDetector:
    @pytest.fixture
    def detector(self):
        detector = FailureDetector(TIMING, now=0, wait_s=15)
        detector.hear(10)
        return detector

    def test_an_agent_is_asked_at_once_until_heard_and_then_only_when_overdue(self, detector):
        unheard = FailureDetector(TIMING, now=0, wait_s=15)
        assert (unheard.overdue_at, unheard.dead_at) == (0, 15)
        assert (detector.overdue_at, detector.dead_at) == (11.3, 13)

    def test_a_will_leaves_time_to_disprove_it_and_never_lengthens_the_wait(self, detector):
        detector.suspect(10.5)
        assert (detector.overdue_at, detector.dead_at) == (10.5, 10.8)
        detector.suspect(10.7)
        assert detector.dead_at == 10.8
        detector.hear(10.75)
        assert detector.dead_at == 13.75

    def test_after_our_own_pause_neither_silence_nor_a_will_counts_for_a_timeout(self, detector):
        detector.forgive(100)
        detector.suspect(100.1)
        assert detector.dead_at == 103

    def test_a_new_broker_earns_the_wait_of_a_start_once_for_each_silence(self, detector):
        waits = []
        for now in (100, 105, 114):
            detector.await_return(now)
            waits.append(detector.dead_at)
        detector.hear(116)
        detector.await_return(117)
        assert (*waits, detector.dead_at) == (115, 115, 117, 132)

    def test_a_broker_that_kept_a_will_ends_that_wait_after_a_timeout(self, detector):
        detector.await_return(100)
        detector.suspect(100.1)
        assert detector.dead_at == 103

    def test_lateness_earns_patience_up_to_five_timeouts_and_punctuality_spends_it(self, detector):
        def wait_after(now):
            detector.hear(now)
            return detector.dead_at - now

        late = [wait_after(10 + 2.5 * count) for count in range(1, 11)]
        assert late[0] == 3 < late[1] < late[2]
        assert max(late) == late[-1] == 15
        assert [wait_after(now) for now in range(36, 200)][-1] == 3
