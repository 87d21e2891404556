"""What the page can ask for. A result is named by its id, never by a path."""

import asyncio
import base64
import json
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from importlib import resources
from pathlib import PurePosixPath
from typing import Any, TypeVar, get_args

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool

from jpegmend.batch.errors import FileError, UsageError
from jpegmend.batch.folder import ResultFolder
from jpegmend.batch.keys import parse_key, parse_passphrase
from jpegmend.batch.manifest import Entry, Mark
from jpegmend.batch.terminal import printable
from jpegmend.repair.edits import EditError
from jpegmend.review import runs, saving, seams, showing
from jpegmend.review.drafts import Draft, parse_draft
from jpegmend.review.editor import Editor
from jpegmend.review.errors import ReviewError, UnknownResultError
from jpegmend.review.inputs import Inputs, Keyring
from jpegmend.review.results import Results

_Value = TypeVar("_Value")

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_LARGEST_BODY = 2**28
_TILES_KEPT = 2000
_RESULT = "/api/results/{key}"


def application(results: Results, keyring: Keyring) -> FastAPI:
    desk = _Desk(results, keyring)
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_api_route("/", _index)
    app.add_api_route("/page/{name}", _page_file)
    app.add_api_route("/api/results", desk.overview)
    app.add_api_route(_RESULT, desk.details)
    for show in (desk.tile, desk.after, desk.before, desk.damaged):
        app.add_api_route(f"{_RESULT}/{show.__name__}", show)
    questions = desk.solve, desk.picture, desk.locate, desk.match, desk.rivals
    for act in (desk.mark, desk.draft, desk.save, *questions):
        app.add_api_route(f"{_RESULT}/{act.__name__}", act, methods=["POST"])
    for act_on_all in (desk.secret, desk.companion, desk.sort):
        app.add_api_route(f"/api/{act_on_all.__name__}", act_on_all, methods=["POST"])
    for expected in (ReviewError, FileError, UsageError, ValueError, Exception):
        app.add_exception_handler(expected, _as_message)
    return app


class _Desk:
    """The folder is read and written on the event loop, and pictures are worked on in a thread."""

    def __init__(self, results: Results, keyring: Keyring) -> None:
        self._results, self._inputs = results, Inputs(results.out, keyring)
        self._turn = asyncio.Lock()  # Pillow's tolerance of damage is one switch for all threads
        self._tile = lru_cache(_TILES_KEPT)(self._make_tile)
        self._editors: dict[tuple[Any, ...], Editor] = {}

    async def overview(self) -> Response:
        folder = printable(self._results.out.absolute())
        return _json({"folder": folder, "results": self._results.overview()})

    async def details(self, key: str) -> Response:
        entry, jpeg = self._results.entry(key), b""
        with suppress(ReviewError):  # the request for the picture gets the cause
            jpeg = self._results.read(entry)
        draft = self._results.draft_of(entry)
        details = {
            "row": self._results.row(entry),
            "view": showing.describe(entry.report, jpeg),
            "saved": Draft.saved_in(entry)._asdict(),
            "draft": draft and draft._asdict(),
            "isFromDisk": bool(entry.origin.disk) and entry.is_photo and not entry.holder,
        }
        return _json(details)

    async def tile(self, key: str, request: Request) -> Response:
        version = self._results.entry(key).report.get("sha256")
        return _jpeg(await self._work(request, lambda: self._tile(key, version)))

    async def after(self, key: str, request: Request) -> Response:
        entry, read = self._results.entry(key), self._results.read
        return _jpeg(
            await self._work(request, lambda: showing.as_stored(read(entry), _most(entry)))
        )

    async def before(self, key: str, request: Request) -> Response:
        entry, read = self._results.entry(key), self._inputs.damaged_file
        show = showing.as_a_viewer_shows
        return _jpeg(await self._work(request, lambda: show(read(entry), _most(entry))))

    async def damaged(self, key: str, request: Request) -> Response:
        """Only of a photo on a disk, which its owner has no other way to get."""
        if not ((entry := self._results.entry(key)).origin.disk and entry.is_photo):
            raise UnknownResultError("this result's input is a file of its own")
        data = await self._work(request, lambda: self._inputs.damaged_file(entry))
        return Response(data, media_type="application/octet-stream")

    async def mark(self, key: str, request: Request) -> Response:
        if (mark := (fields := await _fields(request)).get("mark")) not in (None, *get_args(Mark)):
            raise ReviewError("a mark is accepted, rejected or null")
        self._results.mark(entry := self._results.entry(key, fields.get("version")), mark)
        return _json(self._results.row(entry))

    async def draft(self, key: str, request: Request) -> Response:
        entry, draft, _ = await self._drafted(key, request)
        self._results.keep_draft(entry, draft)
        return _json(self._results.row(entry))

    async def solve(self, key: str, request: Request) -> Response:
        return _json(await self._edit(key, request, lambda e, draft, _: e.solve(draft).view))

    async def picture(self, key: str, request: Request) -> Response:
        return _jpeg(await self._edit(key, request, lambda e, draft, _: e.solve(draft).jpeg))

    async def locate(self, key: str, request: Request) -> Response:
        def work(editor: Editor, draft: Draft, fields: dict[str, Any]) -> Any:
            where = (_whole(fields, name) for name in ("scan", "first", "last"))
            return runs.bytes_of(editor.rebuilt(draft).solution, *where)

        return _json(await self._edit(key, request, work))

    async def match(self, key: str, request: Request) -> Response:
        def work(editor: Editor, draft: Draft, fields: dict[str, Any]) -> Any:
            return seams.levels_matching_above(editor.rebuilt(draft), _whole(fields, "byte"))

        return _json(await self._edit(key, request, work))

    async def rivals(self, key: str, request: Request) -> Response:
        def work(editor: Editor, draft: Draft, fields: dict[str, Any]) -> Any:
            return seams.next_best_shifts(editor.rebuilt(draft), _whole(fields, "byte"))

        return _json(await self._edit(key, request, work))

    async def save(self, key: str, request: Request) -> Response:
        entry, draft, fields = await self._drafted(key, request)
        others = list(self._results.manifest.entries.values())
        finished = await self._work(
            None, lambda: saving.finish(self._inputs.for_saving(entry, draft, others), draft)
        )
        entry = self._results.entry(key, self._results.row(entry)["version"])  # it may have moved
        force = fields.get("force") is True
        saved = saving.save(self._results, entry, draft, finished, force)
        command = saving.command_for(saved, finished.source, self._results.out)
        return _json({"row": self._results.row(saved), "command": command})

    async def secret(self, request: Request) -> Response:
        fields = await _fields(request)
        content = base64.b64decode(str(fields.get("content")), validate=True)
        parse = parse_key if fields.get("kind") == "key" else parse_passphrase
        self._inputs.keyring.add(parse(content))
        return _json(None)

    async def companion(self, request: Request) -> Response:
        return _json({"sha256": self._results.keep_companion(await _body(request))})

    async def sort(self) -> Response:
        ResultFolder(set(), out=self._results.out, sort=True).sort_all()
        return await self.overview()

    async def _drafted(self, key: str, request: Request) -> tuple[Entry, Draft, dict[str, Any]]:
        fields = await _fields(request)
        entry = self._results.entry(key, fields.get("version"))
        return entry, parse_draft(fields.get("draft")), fields

    async def _edit(
        self, key: str, request: Request, work: Callable[[Editor, Draft, dict[str, Any]], _Value]
    ) -> _Value:
        entry, draft, fields = await self._drafted(key, request)
        others = list(self._results.manifest.entries.values())
        return await self._work(
            request, lambda: work(self._editor(entry, draft, others), draft, fields)
        )

    def _editor(self, entry: Entry, draft: Draft, others: list[Entry]) -> Editor:
        """Only the last one is kept: a large photo's takes hundreds of megabytes."""
        options = {name: value for name, value in entry.options.items() if name != "picked"}
        if (
            key := (entry.id, draft.companion_name, repr((options, entry.origin)))
        ) not in self._editors:
            self._editors.clear()
            self._editors[key] = Editor(self._inputs.for_editing(entry, draft, others))
        return self._editors[key]

    def _make_tile(self, key: str, version: str) -> bytes:
        entry = self._results.manifest.entries[key]
        return showing.tile(self._results.read(entry), _most(entry))

    async def _work(self, request: Request | None, work: Callable[[], _Value]) -> _Value:
        async with self._turn:
            if request and await request.is_disconnected():  # as for tiles that were scrolled past
                raise ReviewError("nobody waits for this")
            return await run_in_threadpool(work)


async def _index() -> Response:
    return await _page_file("index.html")


async def _page_file(name: str) -> Response:
    files = {file.name: file for file in resources.files(__package__).joinpath("page").iterdir()}
    if name not in files:
        raise UnknownResultError("the page has no such file")
    return Response(files[name].read_bytes(), media_type=_TYPES[PurePosixPath(name).suffix])


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        if len(body) + len(chunk) > _LARGEST_BODY:
            raise ReviewError(f"the file is over {_LARGEST_BODY >> 20} MiB")
        body += chunk
    return bytes(body)


async def _fields(request: Request) -> dict[str, Any]:
    if not isinstance(fields := json.loads(await _body(request)), dict):
        raise ReviewError("the request must be a JSON object")
    return fields


def _whole(fields: dict[str, Any], name: str) -> int:
    if not isinstance(value := fields.get(name), int) or not 0 <= value < 2**40:
        raise ReviewError(f"{name} must be a whole number")
    return value


def _most(entry: Entry) -> int:
    return int(entry.options["max_pixels"])


def _json(value: Any, status: int = 200) -> Response:
    return Response(json.dumps(value, default=int), status, media_type="application/json")


def _jpeg(data: bytes) -> Response:
    return Response(data, media_type="image/jpeg")


async def _as_message(_: Request, error: Exception) -> Response:
    if isinstance(error, EditError):
        return _json({"kind": "edit", "number": error.number, "message": error.reason}, 422)
    if not isinstance(error, ReviewError | FileError | UsageError | ValueError):
        return _json({"message": printable(f"unexpected {type(error).__name__}: {error}")}, 500)
    known = error if isinstance(error, ReviewError) else ReviewError()
    return _json({"kind": known.kind, "message": printable(error)}, known.status)
