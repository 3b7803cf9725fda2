"""The routes of the read-only page: its files, its data, explanations and the queue."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files

import msgspec
from aiohttp import web

from scheduler_plugin.service.status.view import StatusView

_SCRIPTS = ("page", "dom", "heat", "prices", "explanation", "queue", "tenants", "devices")
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_LONGEST_NAME = 512


def page_routes(view: Callable[[], StatusView]) -> list[web.RouteDef]:
    async def state(_: web.Request) -> web.Response:
        return _json(await view().state())

    async def explain(request: web.Request) -> web.Response:
        name = request.query.get("name", "")
        if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
            raise web.HTTPBadRequest(text="give ?name=NAMESPACE/NAME\n")
        return _json(await view().explain(name if "/" in name else f"default/{name}"))

    async def queue(request: web.Request) -> web.Response:
        return _json(await view().queue(request.query.get("namespace") or None))

    assets = files(__package__) / "assets"
    routes = [
        web.get(path, partial(_file, (assets / name).read_bytes(), kind)) for path, (name, kind) in _FILES.items()
    ]
    return [*routes, web.get("/api/state", state), web.get("/api/explain", explain), web.get("/api/queue", queue)]


async def _file(body: bytes, kind: str, _: web.Request) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8")


def _json(document: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(document), content_type="application/json")
