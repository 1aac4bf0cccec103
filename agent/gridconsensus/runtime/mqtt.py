"""One connection to one broker, which mends itself. This is the only module that touches the MQTT client."""

import asyncio
import io
import logging
import secrets
import socket
import ssl
from collections.abc import Callable, Set
from contextlib import suppress
from typing import Any, Protocol

import aiomqtt
import paho.mqtt.client as paho

from gridconsensus.runtime.access import Access, Broker
from gridconsensus.runtime.packets import Packet, take_packets

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.0
_ANSWER_TIMEOUT_S, _FAREWELL_S = 10.0, 0.9
_TOPICS_PER_REQUEST = 200
_READ_BYTES = 1 << 15  # more than a TLS record, so no decrypted bytes stay behind unannounced
_BURST_BYTES = 1 << 18
_PING_RESPONSE = b"\xd0\x00"

log = logging.getLogger("gridconsensus")
_silent = logging.Logger("mqtt", logging.CRITICAL)


class Listener(Protocol):
    def last_will(self) -> Packet | None: ...

    def on_connect(self) -> None: ...

    def on_packet(self, connection: "Connection", topic: str, payload: bytes, retained: bool) -> None: ...


class _Client(aiomqtt.Client):
    """aiomqtt runs the connection, but messages go out straight through its paho client, and come in past both.

    With hundreds of processes on a few cores, each wake-up costs more than a round of the algorithm does, and aiomqtt
    spends several on every message.
    """

    _has_heard = False

    @property
    def paho(self) -> paho.Client:
        return self._client

    def take_short_cuts(self, on_packet: Callable[[Packet], None]) -> None:
        """Write each packet at once, and read all that have arrived in one go, so that one step serves a burst."""
        self._on_packet, self._unread = on_packet, bytearray()
        self._receive = self._client._sock_recv
        if stream := self._client.socket():
            self._loop.add_reader(stream.fileno(), self._read_all)
        self._client.disable_logger()
        self._client.on_publish = self._client.on_subscribe = None
        self._client.on_socket_register_write = None

    def pause_reading(self) -> None:
        if stream := self._client.socket():
            self._loop.remove_reader(stream.fileno())

    def resume_reading(self) -> None:
        if stream := self._client.socket():
            self._loop.add_reader(stream.fileno(), self._read_all)
            self._read_all()

    def finish_writing(self) -> None:
        if self._client.want_write() and (stream := self._client.socket()):
            self._loop.add_writer(stream.fileno(), self._write_more, stream.fileno())

    def release_socket(self) -> None:
        """A refused or timed-out login leaves it open."""
        with suppress(OSError, ValueError, RuntimeError):
            self._client._sock_close()

    def _read_all(self) -> None:
        """Only what is there now: a starved process that read until no more came would never send its heartbeat."""
        try:
            is_open = self._receive_burst()
            for packet in take_packets(self._unread):
                if isinstance(packet, Packet):
                    self._on_packet(packet)
                else:
                    self._pass_to_paho(packet)
            if not is_open:
                self._pass_to_paho(b"")
        except Exception as error:  # as aiomqtt does: whatever broke, the connection has ended
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _receive_burst(self) -> bool:
        """Return whether the connection is open. TLS gives one record at a time, and many may have come in a nap."""
        most = len(self._unread) + _BURST_BYTES
        try:
            while chunk := self._receive(_READ_BYTES):
                self._unread += chunk
                self._has_heard = True
                drained = len(chunk) < _READ_BYTES and not isinstance(self._client.socket(), ssl.SSLSocket)
                if drained or len(self._unread) >= most:
                    return True
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _pass_to_paho(self, packet: bytes) -> None:
        vars(self._client)["_sock_recv"] = io.BytesIO(packet).read
        self._client.loop_read()

    def _write_more(self, descriptor: int) -> None:
        self._loop.remove_writer(descriptor)
        self._client.loop_write()
        self.finish_writing()

    def _on_socket_register_write(self, *_: Any, **__: Any) -> None:
        # aiomqtt's own watcher can lose a race with its connecting thread, stay registered, and spin for good.
        self._loop.call_soon_threadsafe(self.finish_writing)

    async def _misc_loop(self) -> None:
        while self._client.loop_misc() == paho.MQTT_ERR_SUCCESS:
            self.finish_writing()
            await asyncio.sleep(self._keepalive / 4)
            if self._has_heard:  # or paho, which sees no messages, would ping, and give up if the answer is queued
                self._has_heard = False
                self._pass_to_paho(_PING_RESPONSE)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        # A stopping broker, or a port proxy, accepts and then hangs up. aiomqtt alone would wait out its timeout.
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it hung up before the login"))
        super()._on_disconnect(*arguments, **keywords)


class Connection:
    def __init__(self, broker: Broker, access: Access, name: str, keepalive_s: int, listener: Listener) -> None:
        self.broker = broker
        self.problem: str | None = None
        """Why it is not connected."""
        self._access, self._name, self._keepalive_s, self._listener = access, name, keepalive_s, listener
        self._client_id = f"gridconsensus-{secrets.token_hex(8)}"
        self._client: _Client | None = None
        self._topics: Set[str] = frozenset()

    @property
    def is_up(self) -> bool:
        return self._client is not None

    def publish(self, packet: Packet) -> None:
        if client := self._client:
            client.paho.publish(packet.topic, packet.payload, retain=packet.retain)
            client.finish_writing()

    def listen(self, wanted: bool) -> None:
        """While not listening, messages wait in the socket without waking this process."""
        if client := self._client:
            (client.resume_reading if wanted else client.pause_reading)()

    def follow(self, topics: Set[str]) -> None:
        """Be subscribed to exactly these topics, now and after every reconnection."""
        before, self._topics = self._topics, topics
        self.subscribe(topics - before)
        if client := self._client:
            for some in _in_batches(before - topics):
                client.paho.unsubscribe(some)
            client.finish_writing()

    def subscribe(self, topics: Set[str]) -> None:
        """For a topic that is already followed, this makes the broker repeat its retained message."""
        if client := self._client:
            for some in _in_batches(topics):
                client.paho.subscribe([(topic, 0) for topic in some])
            client.finish_writing()

    async def run(self) -> None:
        """Stay connected until cancelled."""
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                await self._serve()
            except aiomqtt.MqttError as error:
                problem = str(error) if self.problem or not self._was_up else "the connection was lost"
                if problem != self.problem:
                    log.warning("%s cannot reach %s (%s); trying again", self._name, self.broker, problem)
                self.problem = problem
            retry_s = _FIRST_RETRY_S if self._was_up else min(2 * retry_s, _LONGEST_RETRY_S)
            await asyncio.sleep(retry_s)

    async def _serve(self) -> None:
        self._was_up = False
        will = self._listener.last_will()
        # A client that has once failed cannot be trusted to connect again, so each attempt gets a new one.
        client = _Client(
            self.broker.host,
            self.broker.port,
            username=self._access.username,
            password=self._access.password,
            identifier=self._client_id,
            will=will and aiomqtt.Will(will.topic, will.payload, retain=will.retain),
            keepalive=self._keepalive_s,
            timeout=_ANSWER_TIMEOUT_S,
            tls_context=self._access.tls if self.broker.tls else None,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_silent,
        )
        try:
            async with client:
                await self._listen(client)
        finally:
            client.release_socket()

    async def _listen(self, client: _Client) -> None:
        log.info("%s is connected to %s", self._name, self.broker)
        self._client, self._was_up, self.problem = client, True, None
        client.take_short_cuts(self._on_packet)
        try:
            self.subscribe(self._topics)
            self._listener.on_connect()
            async for _ in client.messages:  # yields nothing; it raises when the connection ends
                pass
        except asyncio.CancelledError:
            if will := self._listener.last_will():  # a clean disconnection would not send it
                self.publish(will)
            # A broker may discard what it has not read when the socket closes. Its answer shows that it has read all.
            client.resume_reading()
            with suppress(aiomqtt.MqttError):
                await client.unsubscribe(self._client_id, timeout=_FAREWELL_S)
            raise
        finally:
            self._client = None

    def _on_packet(self, packet: Packet) -> None:
        self._listener.on_packet(self, *packet)


def _in_batches(topics: Set[str]) -> list[list[str]]:
    ordered = sorted(topics)
    return [ordered[start : start + _TOPICS_PER_REQUEST] for start in range(0, len(ordered), _TOPICS_PER_REQUEST)]
