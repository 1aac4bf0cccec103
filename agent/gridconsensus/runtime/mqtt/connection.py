"""One connection to one broker, which mends itself."""

import asyncio
import logging
import re
import secrets
import socket
from collections.abc import Sequence, Set
from typing import Protocol

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from gridconsensus.errors import InputError
from gridconsensus.grid.outcome import listed
from gridconsensus.runtime.mqtt.access import Access, Broker
from gridconsensus.runtime.mqtt.client import Client
from gridconsensus.runtime.mqtt.packets import Packet
from gridconsensus.runtime.mqtt.tls import with_advice

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.0
_ANSWER_TIMEOUT_S, _FAREWELL_S = 10.0, 0.9
_TOPICS_PER_REQUEST = 200
_EXTRA = re.compile(r"/bus/[^/]+/(command|feed)$")
"""Topics that an agent can do without, and that an older access list does not have."""

log = logging.getLogger("gridconsensus")
_silent = logging.Logger("mqtt", logging.CRITICAL)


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
        self._client_id = f"gridcons{secrets.token_hex(7)}"  # every broker must take up to 23 letters and digits
        self._client: Client | None = None
        self._topics: Set[str] = frozenset()
        self._unanswered: dict[int | None, list[str]] = {}
        """The topics of each request to subscribe, by its packet id."""

    @property
    def is_up(self) -> bool:
        return self._client is not None

    def publish(self, *packets: Packet) -> None:
        if packets and (client := self._client):
            client.send(packets)

    def listen(self, wanted: bool) -> None:
        """While not listening, messages wait in the socket without waking this process."""
        if client := self._client:
            (client.resume_reading if wanted else client.pause_reading)()

    def follow(self, topics: Set[str]) -> None:
        """Be subscribed to exactly these topics, now and after every reconnection."""
        before, self._topics = self._topics, topics
        self._subscribe(topics - before)
        if client := self._client:
            for some in _in_batches(before - topics):
                client.paho.unsubscribe(some)
            client.finish_writing()

    async def run(self) -> None:
        """Stay connected until cancelled. Raises InputError if the broker refuses a subscription."""
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                await self._serve()
            except aiomqtt.MqttError as error:
                problem = str(error) if self.problem or not self._was_up else "the connection was lost"
                problem = with_advice(problem) if self.broker.tls else problem
                if problem != self.problem:
                    log.warning("%s cannot reach %s (%s); trying again", self._name, self.broker, problem)
                self.problem = problem
            retry_s = _FIRST_RETRY_S if self._was_up else min(2 * retry_s, _LONGEST_RETRY_S)
            await asyncio.sleep(retry_s)

    async def _serve(self) -> None:
        self._was_up = False
        will = self._listener.last_will()
        # A client that has once failed cannot be trusted to connect again, so each attempt gets a new one.
        client = Client(
            self.broker.host,
            self.broker.port,
            username=self._access.username,
            password=self._access.password,
            identifier=self._client_id,
            will=will and aiomqtt.Will(will.topic, will.payload, retain=will.retain),
            keepalive=self._keepalive_s,
            timeout=_ANSWER_TIMEOUT_S,
            tls_context=self._access.tls if self.broker.tls else None,
            transport="websockets" if self.broker.websocket_path else "tcp",
            websocket_path=self.broker.websocket_path,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_silent,
        )
        try:
            async with client:
                await self._listen(client)
        finally:
            client.release_socket()

    async def _listen(self, client: Client) -> None:
        log.info("%s is connected to %s", self._name, self.broker)
        self._client, self._was_up, self.problem = client, True, None
        self._refusal: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._unanswered.clear()
        client.take_short_cuts(self._on_packet)
        client.paho.on_subscribe = lambda _client, _data, packet_id, codes, _: self._on_answer(packet_id, codes)
        try:
            self._subscribe(self._topics)
            self._listener.on_connect()
            await client.stay_until(self._refusal)
            refused = listed(self._refusal.result(), 3)
            user = f"the user {self._access.username}" if self._access.username else "anonymous users"
            raise InputError(f"{self.broker} refused to subscribe {self._name} to {refused}: let {user} read there")
        except (asyncio.CancelledError, InputError):
            if will := self._listener.last_will():  # a clean disconnection would not send it
                self.publish(will)
            await client.wait_until_read(_FAREWELL_S)
            raise
        finally:
            self._client = None

    def _subscribe(self, topics: Set[str]) -> None:
        if client := self._client:
            for some in _in_batches(topics):
                _, packet_id = client.paho.subscribe([(topic, 0) for topic in some])
                self._unanswered[packet_id] = some
            client.finish_writing()

    def _on_answer(self, packet_id: int, codes: Sequence[ReasonCode]) -> None:
        asked = self._unanswered.pop(packet_id, [])
        refused = [topic for topic, code in zip(asked, codes, strict=False) if code.is_failure]
        if extras := [topic for topic in refused if _EXTRA.search(topic)]:
            log.warning(
                "%s may not read %s on %s, so it gets no overrides or feeds", self._name, listed(extras, 2), self.broker
            )
        if (refused := [topic for topic in refused if topic not in extras]) and not self._refusal.done():
            self._refusal.set_result(refused)

    def _on_packet(self, packet: Packet) -> None:
        self._listener.on_packet(self, *packet)


def _in_batches(topics: Set[str]) -> list[list[str]]:
    ordered = sorted(topics)
    return [ordered[start : start + _TOPICS_PER_REQUEST] for start in range(0, len(ordered), _TOPICS_PER_REQUEST)]
