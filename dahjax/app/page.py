"""One open page: what it is sent, and what its uploads, entries and buttons do."""

import asyncio
import io
import re
import shutil
import zipfile
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from tempfile import mkdtemp

from shiny import App, Inputs, Outputs, Session, reactive, render, ui

from dahjax.app import view
from dahjax.app.form import Entries, form_for
from dahjax.app.runs import Run, State, Workbench
from dahjax.app.starts import BLANK, STUDY_NAME, Examples, Start, files_named, plain_name, start_from
from dahjax.errors import InputError
from dahjax.study.file.rules import Tables, table_at
from dahjax.study.file.study_file import StudyFile
from dahjax.study.run import report_of


class Visit:
    """A page's files, form and run. Each edit has a number, and the page shows only the last one's answer."""

    def __init__(self, session: Session, uploads: Path) -> None:
        self._session, self._loop = session, asyncio.get_running_loop()
        self._root = Path(mkdtemp(dir=uploads))
        self._bench, self._form = Workbench(Path(mkdtemp(dir=self._root))), form_for({}, {})
        self._tables: Tables = {}
        self._run: Run | None = None

    async def open(self, files: Mapping[str, bytes], *, fresh: bool = False) -> None:
        """Start from `files`, unless they are what the present study lacks. A refusal changes nothing."""
        folder = self._bench.folder
        lacking = {name for name in files_named(self._tables).values() if not (folder / name).exists()}
        if not fresh and files.keys() <= lacking:
            _write(folder, files)
            await self._session.send_custom_message("again", {})
            return
        folder = Path(mkdtemp(dir=self._root))
        try:
            _write(folder, files)
            await self._begin(await asyncio.to_thread(start_from, folder), folder)
        except InputError as error:
            shutil.rmtree(folder, ignore_errors=True)
            await self._session.send_custom_message("refused", {"message": _without(folder, str(error))})

    async def open_blank(self, kind: str) -> None:
        await self._begin(Start(BLANK[kind], kind), Path(mkdtemp(dir=self._root)))

    async def reread(self, entries: Entries) -> None:
        folder, data = self._bench.folder, table_at(self._form.value(entries), "data")
        await self._begin(await asyncio.to_thread(start_from, folder, data), folder)

    async def _begin(self, start: Start, folder: Path) -> None:
        self.stop()
        if folder != self._bench.folder:
            shutil.rmtree(self._bench.folder, ignore_errors=True)
        self._bench, self._form, self._tables = Workbench(folder), form_for(start.tables, start.roles), {}
        message = {
            "html": view.form_html(self._form, start),
            "blank": start.kind in BLANK,
            "unread": _without(folder, start.unread),
        }
        await self._session.send_custom_message("form", message)

    def answer(self, edit: int, entries: Entries) -> None:
        self.stop()
        folder, sent = self._bench.folder, dict[str, str]()

        def tell(state: State) -> None:
            parts = view.parts_html(state)
            message: dict[str, object] = {
                "edit": edit,
                "stage": state.stage,
                "sized": state.results is not None,
                "files": bool(run.source and run.source.files),
                "parts": {name: html for name, html in parts.items() if sent.get(name) != html},
                "faults": [[key, _without(folder, sentence)] for key, sentence in state.faults],
                "progress": state.progress,
            }
            sent.update(parts)
            if not self._loop.is_closed():
                sending = self._session.send_custom_message("answer", message)
                asyncio.run_coroutine_threadsafe(sending, self._loop)

        self._tables = self._form.value(entries) or {}
        run = self._run = Run(self._bench, self._tables, tell)
        run.start()

    def stop(self) -> None:
        if self._run:
            self._run.stop()

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._root, ignore_errors=True)

    def source(self) -> StudyFile:
        if self._run is None or self._run.source is None:
            raise InputError("There is no valid study to download.")
        return self._run.source

    def report(self) -> str:
        if self._run is None or self._run.state.stage != "done":
            raise InputError("The report is ready when every step has finished.")
        return report_of(self.source(), self._run.found)

    def bundle(self) -> bytes:
        source, buffer = self.source(), io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            archive.writestr(STUDY_NAME, source.text)
            for path in set(source.files.values()):
                archive.write(path, path.name)
        return buffer.getvalue()


def _write(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).write_bytes(content)


def _without(folder: Path, sentence: str) -> str:
    """The user knows a file by its name, not by where the app keeps it."""
    return sentence.replace(str(folder / "_")[:-1], "")


def _taken(path: Path) -> bytes:
    content = path.read_bytes()
    path.unlink()
    return content


def shiny_app(examples: Examples, uploads: Path) -> App:
    def server(input: Inputs, output: Outputs, session: Session) -> None:
        visit = Visit(session, uploads)
        session.on_ended(visit.close)

        @reactive.effect
        @reactive.event(input.upload)
        async def _uploaded() -> None:
            await visit.open({plain_name(f["name"]): _taken(Path(f["datapath"])) for f in input.upload()})

        @reactive.effect
        @reactive.event(input.example)
        async def _chose_example() -> None:
            await visit.open(examples.files(input.example()), fresh=True)

        @reactive.effect
        @reactive.event(input.blank)
        async def _chose_blank() -> None:
            await visit.open_blank(input.blank())

        @reactive.effect
        @reactive.event(input.reread)
        async def _reread() -> None:
            await visit.reread(input.reread())

        @reactive.effect
        @reactive.event(input.edit)
        def _edited() -> None:
            visit.answer(input.edit()["number"], input.edit()["entries"])

        @reactive.effect
        @reactive.event(input.stop)
        def _stopped() -> None:
            visit.stop()

        downloads = {
            "report": ("report.html", lambda: visit.report().encode()),
            "study": (STUDY_NAME, lambda: visit.source().text.encode()),
            "bundle": ("study.zip", visit.bundle),
        }
        for name, (filename, content) in downloads.items():
            output(id=name, suspend_when_hidden=False)(_download(filename, content))

    page = ui.page_html(view.page_html(examples.titles))
    app = App(page, server, static_assets={"/static": Path(__file__).parent / "static"})
    if isinstance(app.ui, dict):  # the page allows no inline script, and has no use for Shiny's spinners
        app.ui["html"] = re.sub(r"<script>.*?</script>", "", app.ui["html"])
    return app


def _download(filename: str, content: Callable[[], bytes]) -> render.download_link:
    async def chunks() -> AsyncIterator[bytes]:
        yield await asyncio.to_thread(content)

    return render.download_link(chunks, filename=filename, media_type="application/octet-stream")
