"""Starting the page in the browser, which needs the `app` extra."""

import os
import threading
from argparse import Namespace
from importlib.util import find_spec

from dahjax.cli.examples import example_files, example_titles
from dahjax.errors import InputError
from dahjax.limits import whole_number

_STOPPED = "Stopped. The page's copies of your files are deleted."


def launch(options: Namespace) -> str:
    port = whole_number("--port", options.port, 0, 65_535)
    if find_spec("shiny") is None:
        raise InputError('The page needs Shiny. Install dahjax with its extra, as in: pip install ".[app]"')
    from dahjax.app.server import serve
    from dahjax.app.starts import Examples

    serve(Examples(example_titles(), example_files), port=port, browser=not options.no_browser)
    if threading.active_count() > 1:  # a fit or a compilation cannot be interrupted, and nobody wants it
        print(_STOPPED, flush=True)
        os._exit(0)
    return _STOPPED
