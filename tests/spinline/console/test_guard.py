import asyncio

import pytest
from starlette.responses import Response

from spinline.console.guard import Guard
from spinline.console.service import entrance

JSON = {"content_type": "application/json"}


def answer(token=None, method="GET", target="/api/scans", host="127.0.0.1:9004", **headers):
    """Return the status and headers that the guard gives a request, with no socket between."""
    path, _, query = target.partition("?")
    pairs = [
        (k.replace("_", "-").encode(), v.encode()) for k, v in (headers | {"host": host}).items()
    ]
    scope = {"type": "http", "method": method, "path": path, "query_string": query.encode()}
    sent = []

    async def send(message):
        sent.append(message)

    asyncio.run(Guard(Response(), token)(scope | {"headers": pairs}, None, send))
    return sent[0]["status"], {name.decode(): value.decode() for name, value in sent[0]["headers"]}


@pytest.mark.parametrize(
    ("status", "request_"),
    [
        (200, {}),
        (200, {"host": "localhost:8000"}),  # Through a tunnel.
        (200, {"host": "[::1]:9004"}),
        (200, {"method": "POST", "origin": "http://127.0.0.1:9004", **JSON}),
        (200, {"target": "/", "sec_fetch_site": "cross-site", "sec_fetch_mode": "navigate"}),
        (403, {"host": "other.example:9004"}),
        (403, {"host": "127.0.0.1.other.example"}),
        (403, {"host": ""}),
        (403, {"host": "["}),
        (403, {"origin": "http://other.example"}),
        (403, {"method": "POST", "origin": "http://127.0.0.1:8000", **JSON}),
        (403, {"method": "POST", "origin": "null", **JSON}),
        (403, {"method": "POST", "content_type": "text/plain"}),
        (403, {"sec_fetch_site": "cross-site", "sec_fetch_mode": "navigate"}),
        (403, {"sec_fetch_site": "same-site"}),
    ],
)
def test_only_the_consoles_own_page_is_answered(status, request_):
    found, headers = answer(**request_)
    assert found == status
    assert "default-src 'none'" in headers["content-security-policy"]
    assert "unsafe" not in headers["content-security-policy"]


def test_off_loopback_the_token_is_traded_for_a_cookie_and_nothing_is_served_without():
    assert entrance("127.0.0.1", 9004) == ("http://127.0.0.1:9004/", None)
    url, token = entrance("192.0.2.1", 9004)
    assert url == f"http://192.0.2.1:9004/?token={token}"
    assert token != entrance("192.0.2.1", 9004)[1]
    there = {"host": "192.0.2.1:9004"}
    for target in ("/", "/js/main.js", "/api/scans", "/?token=", "/?token=%C3%BC"):
        assert answer(token, target=target, **there)[0] == 401

    status, headers = answer(token, target=f"/?token={token}", **there)
    assert (status, headers["location"]) == (303, "/")
    assert "HttpOnly" in headers["set-cookie"]
    cookie = headers["set-cookie"].partition(";")[0]
    assert answer(token, cookie=cookie, **there)[0] == 200
    assert answer(token, cookie=cookie[:-1], **there)[0] == 401
    assert answer(token, cookie=cookie, host="other.example")[0] == 403


def test_the_running_console_is_guarded(client):
    assert client.request("/").status == 200
    assert client.request("/", Host="other.example").status == 403
    assert client.request("/api/scans", {}, Origin="http://other.example").status == 403
