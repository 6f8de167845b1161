"""Every request here goes to the app that the test started. Only the headers name another place."""

import signal
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from dahjax.cli import main
from dahjax.limits import MAX_UPLOAD_BYTES

SOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def status(app, path="{root}", method="GET", **headers):
    address = urlsplit(app.address)
    with closing(HTTPConnection(address.netloc, timeout=60)) as connection:
        headers = {name: value.format(host=address.netloc) for name, value in headers.items()}
        connection.request(method, path.format(root=address.path, short=address.path[:-2]), headers=headers)
        with connection.getresponse() as response:
            return response.status


def test_its_own_page_is_answered_on_loopback(app):
    assert urlsplit(app.address).hostname == "127.0.0.1"
    assert status(app) == status(app, "{root}static/app.js", Origin="http://{host}") == 200
    assert status(app, "{root}websocket/", Origin="http://{host}", **SOCKET) == 101


@pytest.mark.parametrize("root", ["/", "/static/app.js", "{short}/", "{short}%C3%A9/"])
def test_a_request_without_the_token_is_refused(app, root):
    assert status(app, root) == 403
    assert status(app, f"{root}websocket/", Origin="http://{host}", **SOCKET) == 403


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.invalid", "Origin": "http://other.invalid"},
        {"Host": "other.invalid", "Origin": "http://{host}"},
        {"Origin": "http://other.invalid"},
        {"Origin": "http://{host}0"},
        {"Origin": "null"},
    ],
)
def test_another_host_or_origin_is_refused(app, headers):
    assert status(app, **headers) == 403
    assert status(app, "{root}websocket/", **headers, **SOCKET) == 403


def test_only_a_plain_fetch_may_omit_its_origin(app):
    assert status(app, method="POST") == status(app, "{root}websocket/", **SOCKET) == 403


@pytest.mark.parametrize(
    "size", [{"Content-Length": str(MAX_UPLOAD_BYTES + 1)}, {"Transfer-Encoding": "chunked"}]
)
def test_an_upload_over_the_limit_or_of_unknown_size_is_refused_unread(app, size):
    assert status(app, method="POST", Origin="http://{host}", **size) == 413


@pytest.mark.filterwarnings("ignore:The opentelemetry:DeprecationWarning")  # Shiny's own import
def test_a_busy_port_is_named(app, capsys):
    assert main(["app", "--no-browser", "--port", str(urlsplit(app.address).port)]) == 2
    assert "Leave out --port" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs POSIX signals")
def test_each_launch_has_its_own_token_and_leaves_nothing_when_its_terminal_closes(app, own_app):
    assert status(own_app, urlsplit(app.address).path) == 403
    assert list(own_app.temporary.iterdir())
    own_app.process.send_signal(signal.SIGHUP)
    assert own_app.process.wait(60) == 0
    assert not list(own_app.temporary.iterdir())
