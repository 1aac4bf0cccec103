"""Modbus TCP. This is the only module that touches pymodbus."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gridconsensus.bridge.registers import DeviceError, RefusalError, Span, Write

_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_SILENT_BEHIND_A_GATEWAY = (10, 11)

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # every failure is raised too, and logged once by its caller


class Link:
    """The connection to one host and port. Its devices share it, since many accept only one. It opens on demand."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()

    async def read(self, device_id: int, span: Span) -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = client.read_holding_registers if span.table == "holding" else client.read_input_registers
            return read(span.address, count=span.length, device_id=device_id)

        words = (await self._ask(request, what := f"to read {span.length} from address {span.address}")).registers
        if len(words) != span.length:
            raise DeviceError(f"asked {what}, it gave {len(words)}")
        return list(words)

    async def write(self, device_id: int, write: Write) -> None:
        await self._ask(
            lambda client: client.write_registers(write.address, write.words, device_id=device_id),
            f"to write to address {write.address}",
        )

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def _ask(self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]], what: str) -> ModbusPDU:
        async with self._turn:
            try:
                answer = await request(self._client or await self._open())
            except (ModbusException, OSError):
                self.close()  # a late answer must not be taken for the next one
                raise DeviceError("it does not answer") from None
        if not answer.isError():
            return answer
        if answer.exception_code in _SILENT_BEHIND_A_GATEWAY:
            raise DeviceError("its gateway cannot reach it")
        raise RefusalError(f"it refused {what}: {_REFUSALS.get(answer.exception_code, answer.exception_code)}")

    async def _open(self) -> AsyncModbusTcpClient:
        client = AsyncModbusTcpClient(
            self._host, port=self._port, timeout=self._timeout_s, retries=0, reconnect_delay=0
        )
        try:
            is_open = await client.connect()
        except UnicodeError:  # a name that DNS cannot spell
            is_open = False
        if not is_open:
            client.close()
            raise DeviceError("no connection")
        self._client = client
        return client
