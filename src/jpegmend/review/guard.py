"""Keeps other users of this computer, and other sites in its browser, away from the photos."""

import secrets
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from typing import Any

from fastapi import Request
from fastapi.responses import PlainTextResponse

HOST = "127.0.0.1"

_Message = MutableMapping[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_Send = Callable[[_Message], Awaitable[None]]
_Application = Callable[[_Message, _Receive, _Send], Awaitable[None]]

_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",  # the photos may come from an encrypted disk
}
_HTTP_PORT = 80


class Guard:
    """Passes on only requests whose path begins with the token, and then without it."""

    def __init__(self, application: _Application, port: int) -> None:
        self._application, self._token = application, secrets.token_urlsafe(24)
        suffixes = [f":{port}", *[""] * (port == _HTTP_PORT)]
        self._hosts = {name + suffix for name in (HOST, "localhost") for suffix in suffixes}
        self.address = f"http://{HOST}:{port}/{self._token}/"

    async def __call__(self, scope: _Message, receive: _Receive, send: _Send) -> None:
        async def send_with_headers(message: _Message) -> None:
            if message["type"] == "http.response.start":
                added = [(name.encode(), value.encode()) for name, value in _HEADERS.items()]
                message["headers"] = [*message["headers"], *added]
            await send(message)

        token, slash, rest = scope["path"][1:].partition("/")
        if refusal := self._refusal(Request(scope).headers, token):
            await PlainTextResponse(refusal, 403)(scope, receive, send_with_headers)
        elif not slash:  # the page's own links are relative
            moved = PlainTextResponse("", 307, {"location": f"/{token}/"})
            await moved(scope, receive, send_with_headers)
        else:
            await self._application({**scope, "path": f"/{rest}"}, receive, send_with_headers)

    def _refusal(self, headers: Mapping[str, str], token: str) -> str | None:
        host = headers.get("host", "")
        if host not in self._hosts:  # a site can point its own name at this computer
            return f"This server answers only as {HOST}."
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return "This server answers only its own page."
        if not secrets.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return "Open the whole address that `jpegmend review` printed. It is new each time."
        return None
