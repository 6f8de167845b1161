"""Starting the page in the browser, which needs the `app` extra."""

from argparse import Namespace
from importlib.util import find_spec

from dahjax.cli.examples import example_files, example_titles
from dahjax.errors import InputError
from dahjax.limits import whole_number


def launch(options: Namespace) -> str:
    port = whole_number("--port", options.port, 0, 65_535)
    if find_spec("shiny") is None:
        raise InputError('The page needs Shiny. Install dahjax with its extra, as in: pip install ".[app]"')
    from dahjax.app.server import serve
    from dahjax.app.starts import Examples

    serve(Examples(example_titles(), example_files), port=port, browser=not options.no_browser)
    return "Stopped. The page's copies of your files are deleted."
