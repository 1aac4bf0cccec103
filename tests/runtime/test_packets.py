"""Reading past the MQTT client, against a real broker."""

import asyncio
import signal
import socket
from random import Random

import pytest

from gridconsensus.runtime.mqtt.access import Access
from gridconsensus.runtime.mqtt.packets import Packet, framed, take_packets
from live import Inbox
from support import wait_until

CONNECT = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01a"
SUBSCRIBE = b"\x82\x0b\x00\x01\x00\x06grid/#\x00"
CONNACK, SUBACK = b"\x20\x02\x00\x00", b"\x90\x03\x00\x01\x00"


def test_messages_of_every_length_come_out_whole_however_the_stream_is_cut(broker, tap_on):
    tap = tap_on(broker.port)
    tap.client.publish("grid/kept", b"1", qos=1, retain=True).wait_for_publish(10)
    sizes = [0, 1, *(edge - 9 + step for edge in (2**7, 2**14, 2**21) for step in (-1, 0))]  # where lengths gain a byte
    sent = [Packet("grid/λ", Random(size).randbytes(size), False) for size in sizes]
    random, stream, packets = Random(0), bytearray(), []
    with socket.create_connection(("127.0.0.1", broker.port), 60) as connection:

        def read_until(count):
            while len(packets) < count:
                chunk = connection.recv(random.choice([1, 1, 2, 3, 200, 50_000]))
                assert chunk
                stream.extend(chunk)
                packets.extend(take_packets(stream))

        connection.sendall(CONNECT)
        read_until(1)
        connection.sendall(SUBSCRIBE)
        read_until(3)
        for packet in sent:
            tap.publish(packet.topic, packet.payload)
        read_until(3 + len(sent))
    assert packets == [CONNACK, SUBACK, Packet("grid/kept", b"1", True), *sent]
    assert stream == b""


def test_messages_of_every_length_reach_the_broker_in_one_write(broker):
    sizes = [0, 1, *(edge - 9 + step for edge in (2**7, 2**14, 2**21) for step in (-1, 0))]
    sent = [Packet("grid/λ", Random(size).randbytes(size), False) for size in sizes]
    kept, stream, packets = Packet("grid/kept", b"1", True), bytearray(), []
    with socket.create_connection(("127.0.0.1", broker.port), 60) as connection:
        for request, count in ((CONNECT, 1), (framed(kept) + SUBSCRIBE, 3), (b"".join(map(framed, sent)), 11)):
            connection.sendall(request)
            while len(packets) < count:
                chunk = connection.recv(50_000)
                assert chunk
                stream.extend(chunk)
                packets.extend(take_packets(stream))
    assert packets == [CONNACK, SUBACK, kept, *sent]


def test_a_message_at_a_higher_qos_is_left_to_the_client():
    at_qos_1 = b"\x32\x06\x00\x01a\x00\x07x"
    assert take_packets(bytearray(at_qos_1)) == [at_qos_1]


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09a", b"\x30\x00"])
def test_a_broken_stream_is_refused(stream):
    with pytest.raises(ValueError, match="packet"):
        take_packets(bytearray(stream))


@pytest.mark.long
async def test_pings_keep_an_idle_connection_up_and_find_a_frozen_broker(logging_mosquitto):
    mosquitto = logging_mosquitto
    async with Inbox(Access.from_environment([mosquitto.url]), keepalive_s=3) as inbox:
        await asyncio.to_thread(wait_until, lambda: mosquitto.log.read_text().count("Sending PINGRESP") == 3)
        assert inbox.connections == 1
        mosquitto.send_signal(signal.SIGSTOP)
        await asyncio.to_thread(wait_until, lambda: not inbox.connection.is_up)
        mosquitto.send_signal(signal.SIGCONT)
        await asyncio.to_thread(wait_until, lambda: inbox.connections == 2)
