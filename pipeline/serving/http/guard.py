"""Who may ask, and how much. A request past a limit is refused before any work is done for it."""

import asyncio
import base64
import ipaddress
import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pipeline.errors import UserError

TOKEN = "NIGHTCAST_TOKEN"
SHORTEST_TOKEN = 16
BODY_SECONDS = 30.0
ASSETS = "/assets"
SERIES_PATH = "/series/"
DATA_DOCS_PATH = "/data_docs/"
REPORT_STATE_PATH = "/report-state"
# These hold no data. A probe sends no token, and a browser cannot before the page is there.
_OPEN = ("/health", "/docs", "/openapi.json")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Access:
    """The service's token and limits."""

    max_bytes: int
    max_requests: int
    token: str | None = field(default=None, repr=False)

    @classmethod
    def at(cls, host: str, max_bytes: int, max_requests: int) -> Self:
        """With the environment's token, which every address but loopback must have."""
        token = os.environ.get(TOKEN, "").strip() or None
        remedy = f'export {TOKEN}="$(openssl rand -hex 16)"'
        if token is None and not is_loopback(host):
            raise UserError(f"other machines can reach {host!r}, so serving on it needs a token: {remedy}")
        if token and not (len(token) >= SHORTEST_TOKEN and token.isascii() and token.isprintable()):
            raise UserError(f"{TOKEN} needs {SHORTEST_TOKEN} or more ASCII characters. Make one: {remedy}")
        return cls(max_bytes, max_requests, token)


class Guard:
    """ASGI middleware. It runs on the event loop alone, so its count needs no lock."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self.app = app
        self.access = access
        self.in_progress = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in _OPEN or scope["path"].startswith(f"{ASSETS}/"):
            return await self.app(scope, receive, send)
        try:
            is_page = scope["method"] == "GET" and (
                scope["path"] in ("/", REPORT_STATE_PATH)
                or scope["path"].startswith((SERIES_PATH, DATA_DOCS_PATH))
            )
            self._admit(Headers(scope=scope), scope["path"] != "/metrics", is_page)
        except HTTPException as refusal:
            response = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            return await response(scope, receive, send)
        self.in_progress += 1
        try:
            return await self.app(scope, self._limited(receive), send)
        finally:
            self.in_progress -= 1

    def _admit(self, headers: Headers, counted: bool, is_page: bool) -> None:
        if self.access.token:
            if not secrets.compare_digest(_token_in(headers, is_page), self.access.token.encode()):
                detail = "Send the service's token in the header `Authorization: Bearer TOKEN`."
                if is_page:
                    detail += " In a browser, give it as the password, with any user name."
                challenge = 'Basic realm="nightcast"' if is_page else "Bearer"
                raise HTTPException(401, detail, {"WWW-Authenticate": challenge})
        elif not is_loopback(_name_in(headers.get("host", "localhost"))):
            # Otherwise a web page could read forecasts, through a name of its own that points to loopback.
            raise HTTPException(403, f"Without {TOKEN}, the service answers only as localhost or 127.0.0.1.")
        if (size := headers.get("content-length", "")).isdecimal():
            self._require_small(int(size))
        if counted and self.in_progress >= self.access.max_requests:
            detail = f"The limit of {self.access.max_requests} requests in progress is reached. Try again."
            raise HTTPException(429, detail, {"Retry-After": "1"})

    def _require_small(self, size: int) -> None:
        if size > self.access.max_bytes:
            raise HTTPException(
                413, f"The body is over the limit of {self.access.max_bytes:,} bytes. Send fewer rows."
            )

    def _limited(self, receive: Receive) -> Receive:
        """A body in chunks declares no size, and one that stalls would hold its place for ever."""
        size = 0
        deadline = asyncio.get_running_loop().time() + BODY_SECONDS

        async def next_part() -> Message:
            nonlocal size
            try:
                async with asyncio.timeout_at(deadline):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, f"The body did not arrive in {BODY_SECONDS:g} seconds.") from None
            size += len(message.get("body", b""))
            self._require_small(size)
            return message

        return next_part


def _token_in(headers: Headers, is_page: bool) -> bytes:
    """A browser can only be made to ask for a password, so the report takes the token as that too."""
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and is_page:
        with suppress(ValueError):
            return base64.b64decode(given.strip()).partition(b":")[2]
    return given.strip().encode() if scheme.lower() == "bearer" else b""


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
