"""QoS 0 messages into and out of an MQTT 3.1.1 stream. paho spends as long on each as an agent does on merging it."""

from typing import NamedTuple

_KIND_AND_QOS, _PUBLISH_AT_QOS_0, _RETAIN = 0xF6, 0x30, 0x01
_MOST_LENGTH_BITS = 28


class Packet(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


def framed(packet: Packet) -> bytes:
    topic = packet.topic.encode()
    head, length = [_PUBLISH_AT_QOS_0 | packet.retain], 2 + len(topic) + len(packet.payload)
    if length >> _MOST_LENGTH_BITS:
        raise ValueError(f"the message on {packet.topic} is too long for MQTT")
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return b"".join((bytes((*head, length, *divmod(len(topic), 256))), topic, packet.payload))


def take_packets(stream: bytearray) -> list[Packet | bytes]:
    """Remove the whole packets from its front. Those of any other kind stay raw. Raises ValueError if it is broken."""
    packets: list[Packet | bytes] = []
    start = 0
    while body_and_end := _extent(stream, start):
        body, end = body_and_end
        if stream[start] & _KIND_AND_QOS == _PUBLISH_AT_QOS_0:
            payload = body + 2 + int.from_bytes(stream[body : body + 2])
            if payload > end:
                raise ValueError("a topic is longer than its packet")
            topic = stream[body + 2 : payload].decode(errors="replace")
            packets.append(Packet(topic, bytes(stream[payload:end]), bool(stream[start] & _RETAIN)))
        else:
            packets.append(bytes(stream[start:end]))
        start = end
    del stream[:start]
    return packets


def _extent(stream: bytearray, start: int) -> tuple[int, int] | None:
    """Where the packet's body begins and ends, once all of it has arrived. Its length comes seven bits to a byte."""
    length = bits = 0
    for body, byte in enumerate(stream[start + 1 : start + 5], start + 2):
        length |= (byte & 0x7F) << bits
        if byte < 0x80:
            return (body, body + length) if body + length <= len(stream) else None
        bits += 7
    if bits == _MOST_LENGTH_BITS:
        raise ValueError("a packet's length has more than four bytes")
    return None
