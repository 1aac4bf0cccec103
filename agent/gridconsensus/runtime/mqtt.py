"""One connection to one broker, which mends itself. This is the only module that touches the MQTT client."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Callable, Set
from contextlib import suppress
from typing import NamedTuple, Protocol

import aiomqtt
import paho.mqtt.client as paho

from gridconsensus.runtime.access import Access, Broker

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.0
_ANSWER_TIMEOUT_S = 10.0
_TOPICS_PER_REQUEST = 200

log = logging.getLogger("gridconsensus")
_silent = logging.Logger("mqtt", logging.CRITICAL)


class Packet(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Listener(Protocol):
    def last_will(self) -> Packet | None: ...

    def on_connect(self) -> None: ...

    def on_packet(self, connection: "Connection", topic: str, payload: bytes, retained: bool) -> None: ...


class Connection:
    def __init__(self, broker: Broker, access: Access, name: str, keepalive_s: int, listener: Listener) -> None:
        self.broker = broker
        self.problem: str | None = None
        """Why it is not connected."""
        self._access, self._name, self._keepalive_s, self._listener = access, name, keepalive_s, listener
        self._client_id = f"gridconsensus-{secrets.token_hex(8)}"
        self._paho: paho.Client | None = None
        self._topics: Set[str] = frozenset()

    @property
    def is_up(self) -> bool:
        return self._paho is not None

    def publish(self, packet: Packet) -> None:
        if self._paho is not None:
            self._paho.publish(packet.topic, packet.payload, retain=packet.retain)

    def follow(self, topics: Set[str]) -> None:
        """Be subscribed to exactly these topics, now and after every reconnection."""
        before, self._topics = self._topics, topics
        if (client := self._paho) is not None:
            self._request(topics - before, lambda some: client.subscribe([(topic, 0) for topic in some]))
            self._request(before - topics, client.unsubscribe)

    def ask_again(self, topic: str) -> None:
        """Have the broker repeat the retained message of a topic that is already followed."""
        if self._paho is not None:
            self._paho.subscribe(topic)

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
        client = aiomqtt.Client(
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
        # aiomqtt runs the connection. Messages go straight through its paho client, because a task, an event and a
        # timeout for each one would cost more than the algorithm does.
        inner = client._client
        inner.disable_logger()
        inner.on_message = self._on_message
        inner.on_publish = inner.on_subscribe = inner.on_unsubscribe = None
        _fail_fast_on_hang_up(client)
        try:
            async with client:
                await self._listen(client, inner)
        finally:
            if (stream := inner.socket()) is not None:  # left open by a refused or timed-out login
                with suppress(OSError, ValueError, RuntimeError):
                    inner._sock_close()
                stream.close()

    async def _listen(self, client: aiomqtt.Client, inner: paho.Client) -> None:
        log.info("%s is connected to %s", self._name, self.broker)
        self._paho, self._was_up, self.problem = inner, True, None
        topics, self._topics = self._topics, frozenset()
        try:
            self.follow(topics)
            self._listener.on_connect()
            async for _ in client.messages:  # yields nothing; it raises when the connection ends
                pass
        except asyncio.CancelledError:
            if will := self._listener.last_will():  # a clean disconnection would not send it
                self.publish(will)
            raise
        finally:
            self._paho = None

    def _on_message(self, _client: paho.Client, _data: object, message: paho.MQTTMessage) -> None:
        self._listener.on_packet(self, message.topic, bytes(message.payload), bool(message.retain))

    @staticmethod
    def _request(topics: Set[str], send: Callable[[list[str]], object]) -> None:
        ordered = sorted(topics)
        for start in range(0, len(ordered), _TOPICS_PER_REQUEST):
            send(ordered[start : start + _TOPICS_PER_REQUEST])


def _fail_fast_on_hang_up(client: aiomqtt.Client) -> None:
    """A stopping broker, or a port proxy, accepts and then hangs up. aiomqtt alone would wait out its timeout."""
    notify: Callable[..., None] = client._on_disconnect

    def on_disconnect(*arguments: object) -> None:
        if not client._connected.done():
            client._connected.set_exception(aiomqtt.MqttError("it hung up before the login"))
        notify(*arguments)

    client._client.on_disconnect = on_disconnect
