"""Which requests the app answers: those of its own page, on this machine, from this launch."""

import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dahjax.limits import MAX_UPLOAD_BYTES

LOOPBACK = "127.0.0.1"
TOO_LARGE = (
    f"The page takes files of up to {MAX_UPLOAD_BYTES // 10**6} MB. "
    "For a larger one, run `dahjax init` and `dahjax design`."
)
_NOT_OURS = "This page answers only at the address that `dahjax app` printed when it started."


class Guard:
    """The token is the first step of every path. A cookie would also go to every other local port."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._app, self._root = app, f"/{secrets.token_urlsafe(24)}"
        self._hosts = (f"{LOOPBACK}:{port}", f"localhost:{port}")
        self.address = f"http://{self._hosts[0]}{self._root}/"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)

        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_policy(headers["host"]))
            await send(message)

        if (refusal := self._refusal(scope, headers)) is None:
            await self._app({**scope, "root_path": self._root}, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await refusal(scope, receive, send)
        return None

    def _refusal(self, scope: Scope, headers: Headers) -> PlainTextResponse | None:
        start, host = scope["path"][: len(self._root) + 1], headers.get("host")
        has_token = secrets.compare_digest(start.encode(errors="replace"), f"{self._root}/".encode())
        # A browser leaves out the origin only when it fetches a page or a file.
        fetching = scope.get("method") in ("GET", "HEAD")
        origins = (f"http://{host}", None) if fetching else (f"http://{host}",)
        if not has_token or host not in self._hosts or headers.get("origin") not in origins:
            return PlainTextResponse(_NOT_OURS, 403)
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > MAX_UPLOAD_BYTES:
            return PlainTextResponse(TOO_LARGE, 413)
        return None


def _policy(host: str) -> dict[str, str]:
    return {
        "content-security-policy": (
            f"default-src 'none'; script-src 'self'; connect-src 'self' ws://{host}; img-src data:; "
            "style-src 'self' 'unsafe-inline'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'"
        ),
        "referrer-policy": "same-origin",
        "x-content-type-options": "nosniff",
        "cache-control": "no-store",
    }
