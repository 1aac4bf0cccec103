"""The dashboard's HTTP interface: the page, a stream of frames, commands, health and metrics."""

import asyncio
import json
from contextlib import suppress
from pathlib import Path
from string import Template

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import ValidationError

from gridconsensus.errors import InputError, RunError, explain
from gridconsensus.observe.dashboard.frames import Frames
from gridconsensus.observe.dashboard.health import causes_of_ill_health, metrics
from gridconsensus.observe.dashboard.site import Site
from gridconsensus.observe.dashboard.view import GridView
from gridconsensus.protocol.events import Event
from gridconsensus.runtime.mqtt.observer import Observer

_STATIC = Path(__file__).with_name("static")
_FRAME_INTERVAL_S = 0.1
_MOST_COMMAND_BYTES = 16_384
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Routes:
    def __init__(self, site: Site, view: GridView, frames: Frames, observer: Observer) -> None:
        self._site, self._view, self._frames, self._observer = site, view, frames, observer
        self._closing = False

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], client_max_size=_MOST_COMMAND_BYTES)
        app.router.add_get("/", self._page)
        app.router.add_get("/api/frames", self._stream, allow_head=False)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_post("/api/events", self._command)
        app.router.add_static("/static", _STATIC)
        app.on_response_prepare.append(_add_headers)
        app.on_shutdown.append(self._end_streams)
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if cause := self._site.refusal(request):
            return _refusal(403, cause)
        if request.path.startswith("/static/") or self._site.has_token(request):  # those files hold nothing of a grid
            return await handler(request)
        if request.path == "/":
            page = Template((_STATIC / "token.html").read_text("utf-8"))
            text = page.substitute(verdict="That token is wrong." * bool(request.query.get("token")))
            return web.Response(status=401, text=text, content_type="text/html")
        return _refusal(401, "the token is missing or wrong")

    async def _page(self, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def _health(self, _: web.Request) -> web.StreamResponse:
        causes = causes_of_ill_health(self._view, self._frames.outage)
        return web.json_response({"healthy": not causes, "causes": causes}, status=503 if causes else 200)

    async def _metrics(self, _: web.Request) -> web.StreamResponse:
        return web.Response(
            body=metrics(self._view, self._frames.outage), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Server-sent events. A slow page gets fewer and larger frames, so nothing queues up for it."""
        # The second header keeps nginx from holding frames back.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        await response.prepare(request)
        frames = self._frames.stream()
        with suppress(ConnectionError):
            while not self._closing:
                await response.write(f"data: {json.dumps(next(frames), separators=(',', ':'))}\n\n".encode())
                await asyncio.sleep(_FRAME_INTERVAL_S)
        return response

    async def _command(self, request: web.Request) -> web.StreamResponse:
        if self._site.read_only:
            return _refusal(403, "this dashboard is read-only")
        if request.content_type != "application/json":  # a form on another site cannot send this type
            return _refusal(415, "send the event as application/json")
        try:
            event = Event.model_validate_json(await request.read())
            if not self._observer.host.is_connected:
                raise RunError("there is no broker to send it to")
            await self._observer.inject(event)
        except ValidationError as error:
            return _refusal(400, f"the event: {explain(error)}")
        except (InputError, RunError) as error:
            return _refusal(400 if isinstance(error, InputError) else 503, str(error))
        advice = await self._observer.advice_after(event)
        return web.json_response({"applied": str(event)} | ({"advice": advice} if advice else {}))

    async def _end_streams(self, _: web.Application) -> None:
        self._closing = True


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
    if request.path.endswith(".js") and response.status == 200:  # Windows may call it text/plain, which will not run
        response.content_type = "text/javascript"


def _refusal(status: int, cause: str) -> web.Response:
    return web.json_response({"error": cause}, status=status)
