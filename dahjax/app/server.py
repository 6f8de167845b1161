"""Serving the page on this machine until the user stops it."""

import mimetypes
import signal
import socket
import threading
import webbrowser
from pathlib import Path
from tempfile import TemporaryDirectory

import uvicorn

from dahjax.app.guard import LOOPBACK, Guard
from dahjax.app.page import shiny_app
from dahjax.app.starts import Examples
from dahjax.errors import InputError


def serve(examples: Examples, *, port: int, browser: bool) -> None:
    """Port 0 is any free one."""
    for kind, suffix in (("text/javascript", ".js"), ("text/css", ".css")):
        mimetypes.add_type(kind, suffix)  # Windows' registry may call them plain text
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(f"Cannot use port {port}: {error.strerror}. Leave out --port.") from None
    with listener, TemporaryDirectory(prefix="dahjax-app-", ignore_cleanup_errors=True) as uploads:
        guard = Guard(shiny_app(examples, Path(uploads)), listener.getsockname()[1])
        settings = uvicorn.Config(guard, log_level="warning", proxy_headers=False, ws_ping_timeout=None)
        server = uvicorn.Server(settings)
        # Closing the terminal, like Ctrl-C, must leave time to delete the uploads.
        for name in {"SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"} & set(dir(signal)):
            signal.signal(getattr(signal, name), server.handle_exit)
        print(f"dahjax is at {guard.address}\nOnly this machine can open it. Ctrl-C stops it.", flush=True)
        if browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[guard.address], daemon=True).start()
        server.run([listener])
