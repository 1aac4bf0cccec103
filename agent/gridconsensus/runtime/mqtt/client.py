"""aiomqtt's client, made fast and mended. Only this module uses private names of aiomqtt and paho."""

import asyncio
import io
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from gridconsensus.runtime.mqtt.packets import Packet, framed, take_packets

_READ_BYTES = 1 << 15
_BURST_BYTES = 1 << 18
_PING_RESPONSE = b"\xd0\x00"
_NO_COMMAND = 0
"""paho only writes such a packet, and keeps no books on it."""


class Client(aiomqtt.Client):
    """aiomqtt runs the connection, but messages go straight into the queue of its paho client, and come in past both.

    With hundreds of processes on a few cores, each wake-up costs more than a round of the algorithm does, and aiomqtt
    spends several on every message.
    """

    _has_heard = False
    _ping_answered: asyncio.Event | None = None

    @property
    def paho(self) -> paho.Client:
        return self._client

    def take_short_cuts(self, on_packet: Callable[[Packet], None]) -> None:
        """Write each packet at once, and read all that have arrived in one go, so that one step serves a burst."""
        self._on_packet, self._unread = on_packet, bytearray()
        self._receive = self._client._sock_recv
        stream = self._client.socket()
        self._is_plain = type(stream) is socket.socket
        self._held_back: Callable[[], int] = getattr(stream, "pending", int)
        """Bytes that TLS has decrypted and kept, of which the event loop knows nothing."""
        if stream:
            self._loop.add_reader(stream.fileno(), self._read_all)
        if isinstance(stream, paho._WebsocketWrapper):
            _mend_websocket(stream)
        self._client.disable_logger()
        self._client.on_publish = None
        self._client.on_socket_register_write = None

    def send(self, packets: Iterable[Packet]) -> None:
        """In one write, unless a proxy may limit the size of a WebSocket's frames."""
        frames = map(framed, packets)
        for data in [b"".join(frames)] if self._is_plain else frames:
            self._client._packet_queue(_NO_COMMAND, data, 0, 0)
        self.finish_writing()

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

    async def stay_until(self, news: asyncio.Future[Any]) -> None:
        """Raises MqttError if the connection ends first."""
        await asyncio.wait([news, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
        if self._disconnected.done() and not news.done():
            raise aiomqtt.MqttError(str(self._disconnected.exception()))

    async def wait_until_read(self, timeout_s: float) -> None:
        """A broker may discard what it has not read when the socket closes. Its answer shows that it has read all."""
        self._ping_answered = asyncio.Event()
        self._client._send_pingreq()
        self.finish_writing()
        self.resume_reading()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._ping_answered.wait(), timeout_s)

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
                elif self._ping_answered and packet == _PING_RESPONSE:
                    self._ping_answered.set()
                else:
                    self._pass_to_paho(packet)
            if not is_open:
                self._pass_to_paho(b"")
        except Exception as error:  # as aiomqtt does: whatever broke, the connection has ended
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _receive_burst(self) -> bool:
        """Return whether the connection is open. TLS and WebSocket give one record at a time, of perhaps many."""
        most = len(self._unread) + _BURST_BYTES
        while len(self._unread) < most or self._held_back():
            try:
                chunk = self._receive(_READ_BYTES)
            except BlockingIOError:
                if self._held_back():
                    continue
                break
            except OSError:
                return False
            if not chunk:
                return False
            self._unread += chunk
            self._has_heard = True
            if self._is_plain and len(chunk) < _READ_BYTES:
                break
        return True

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


def _mend_websocket(stream: paho._WebsocketWrapper) -> None:
    send, create_frame = stream.send, stream._create_frame

    def send_whole(data: bytes) -> int:
        if sent := send(data):
            return sent
        raise BlockingIOError  # part of the frame has gone. Told of 0 bytes, paho would drop the packet.

    def create_masked_frame(opcode: int, data: bytearray, _masked: int = 1) -> bytearray:
        return create_frame(opcode, data, 1)  # paho answers a ping unmasked, at which a server must hang up

    vars(stream).update(send=send_whole, _create_frame=create_masked_frame)
    stream._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # aiomqtt sets options on bare sockets only
