"""Modbus TCP. This is the only module that touches pymodbus."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import cast

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gridconsensus.bridge.actuator import Setting
from gridconsensus.bridge.config import BridgeConfig, Endpoint
from gridconsensus.bridge.discovery import Asking, T, survey
from gridconsensus.bridge.drive import answer_s
from gridconsensus.bridge.habits import habits_of
from gridconsensus.bridge.maps import Device, DeviceError, IllegalError, RefusalError, SilenceError, Values
from gridconsensus.bridge.points import Register, Span, Table, spans_of
from gridconsensus.bridge.sunspec import discover

_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_BUSY = (5, 6)
_SILENT_BEHIND_A_GATEWAY = (10, 11)
_LONGEST_ANSWER_S = 3600.0

Request = Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # every failure is raised too, and logged once by its caller


class Link:
    """The connection to one host and port. Its devices share it, since many accept only one. It opens on demand."""

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def ask(self, request: Request, what: str, timeout_s: float, pause_s: float) -> ModbusPDU:
        async with self._turn:
            client = self._client or await self._open(timeout_s, pause_s)
            try:
                answer = await asyncio.wait_for(request(client), timeout_s)
            except (ModbusException, OSError):
                self.close()  # a late answer must not be taken for the next one
                raise SilenceError(f"it does not answer within {timeout_s:g} s") from None
        if not answer.isError():
            return answer
        if (code := answer.exception_code) in _SILENT_BEHIND_A_GATEWAY:
            raise DeviceError("its gateway cannot reach it")
        if code in _BUSY:
            raise RefusalError(f"it refused {what}: busy")
        raise IllegalError(f"it refused {what}: {_REFUSALS.get(code, code)}")

    async def _open(self, timeout_s: float, pause_s: float) -> AsyncModbusTcpClient:
        client = AsyncModbusTcpClient(
            self._host, port=self._port, timeout=_LONGEST_ANSWER_S, retries=0, reconnect_delay=0
        )
        try:
            is_open = await asyncio.wait_for(client.connect(), timeout_s)
        except (UnicodeError, TimeoutError):  # the first for a name that DNS cannot spell
            is_open = False
        if not is_open:
            client.close()
            raise DeviceError("no connection")
        self._client = client
        await asyncio.sleep(pause_s)
        return client


class ModbusPort:
    """One device on its link."""

    def __init__(self, endpoint: Endpoint, config: BridgeConfig, link: Link) -> None:
        self.on_answer: Callable[[], None] = lambda: None
        self._endpoint, self._config, self._link = endpoint, config, link
        _, self._habits = habits_of(endpoint.maker, endpoint.habits)
        self._registers: list[Register] = []
        self._spans: list[Span] = []
        self._functions: dict[int, int] = {}
        """By address: the function that it was last seen to take."""

    async def identify(self) -> Device:
        if given := self._endpoint.scaled_map:
            name = f"the map {self._endpoint.map}" if self._endpoint.map else "a register map"
            device = Device(name, await self._answer(survey(given)), self._habits)
        else:
            device = await self._answer(discover(self._endpoint))
        self._habits, self._registers = device.habits, cast(list[Register], device.map.sensed())
        self._spans = spans_of(self._registers, device.readable)
        return device

    async def read(self) -> Values:
        words: dict[tuple[Table, int], int] = {}
        for span in self._spans:
            words.update({(span.table, at): word for at, word in enumerate(await self._read(span), span.address)})
            self.on_answer()
        return {register: register.read(words) for register in self._registers}

    async def write(self, setting: Setting) -> None:
        """Some devices take a single register only by function 6, and others only by 16."""
        register = cast(Register, setting.point)
        words, first = register.words_for(setting.amount), self._functions.get(register.address, self._habits.function)
        functions = [5] if register.table == "coil" else [16] if len(words) > 1 else [first, 6 if first == 16 else 16]
        refusals = []
        for function in functions:
            try:
                await self._write(function, register, words)
            except IllegalError as refusal:
                refusals.append(refusal)
            else:
                self._functions[register.address] = function
                return self.on_answer()
        raise refusals[0]

    async def close(self) -> None:
        self._link.close()

    async def _answer(self, asking: Asking[T]) -> T:
        try:
            span = next(asking)
            while True:
                try:
                    words = await self._read(span)
                except DeviceError as error:
                    span = asking.throw(error)
                else:
                    span = asking.send(words)
        except StopIteration as end:
            return cast(T, end.value)

    async def _read(self, span: Span) -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            reads = {"holding": client.read_holding_registers, "input": client.read_input_registers}
            read = client.read_coils if span.table == "coil" else reads[span.table]
            return read(span.address, count=span.length, device_id=self._endpoint.device_id)

        answer = await self._ask(request, what := f"to read {span.length} from address {span.address}")
        words = list(map(int, answer.bits[: span.length])) if span.table == "coil" else answer.registers
        if len(words) != span.length:
            raise DeviceError(f"asked {what}, it gave {len(words)}")
        return list(words)

    async def _write(self, function: int, register: Register, words: list[int]) -> None:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if function == 5:
                return client.write_coil(register.address, bool(words[0]), device_id=self._endpoint.device_id)
            if function == 6:
                return client.write_register(register.address, words[0], device_id=self._endpoint.device_id)
            return client.write_registers(register.address, words, device_id=self._endpoint.device_id)

        await self._ask(request, f"to write to {register}")

    async def _ask(self, request: Request, what: str) -> ModbusPDU:
        return await self._link.ask(request, what, answer_s(self._config, self._habits.answer_s), self._habits.pause_s)
