"""Keeps other sites, and off loopback other people, from reading or driving the console."""

import ipaddress
import secrets
import socket
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    """With a `token`, the console is taken to listen off loopback."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._intercept(Request(scope)) or self._app)(scope, receive, send_guarded)

    def _intercept(self, request: Request) -> Response | None:
        host = request.headers.get("host", "")
        if not self._is_ours(host):
            return PlainTextResponse("Open the console at the address that spinline printed.", 403)
        if _comes_from_elsewhere(request, host):
            return PlainTextResponse("The console takes requests from its own page only.", 403)
        if self._token is None:
            return None
        cookie = f"spinline-{self._token[:4]}"  # Browsers share cookies among a host's ports.
        if self._is_token(request.query_params.get("token", "")):
            welcome = RedirectResponse("/", 303)
            welcome.set_cookie(cookie, self._token, httponly=True, samesite="lax")
            return welcome
        if self._is_token(request.cookies.get(cookie, "")):
            return None
        return PlainTextResponse("Open the address that spinline printed, with its token.", 401)

    def _is_token(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(), str(self._token).encode())

    def _is_ours(self, host: str) -> bool:
        """Another site can point a name of its own at this machine, but not an address."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name == "localhost" or (self._token and name == socket.gethostname().lower()):
                return True
            return ipaddress.ip_address(name).is_loopback or self._token is not None
        except ValueError:
            return False


def _comes_from_elsewhere(request: Request, host: str) -> bool:
    headers = request.headers
    if headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
        return True
    if request.method not in ("GET", "HEAD"):  # A form on another site cannot send this type.
        return headers.get("content-type", "").partition(";")[0] != "application/json"
    is_link_to_page = request.scope["path"] == "/" and headers.get("sec-fetch-mode") == "navigate"
    return headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link_to_page
