"""The page's own HTTP routes. They are no public interface, and may change with the page."""

import json
import mimetypes
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gadgets.runner import USER_ERRORS
from gadgets.server.folder import INPUT
from mrdio.errors import InputError
from spinline.console import downloads
from spinline.console.choices import Choices
from spinline.console.inspecting import inspect
from spinline.console.jobs import Jobs
from spinline.console.library import Library, Record
from spinline.console.watching import Watches

MOST_BODY_BYTES = 8 << 20
_Value = TypeVar("_Value")


class _Call:
    """The values of a request, from its path, its query and its JSON body."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values

    def get(self, name: str, kind: type[_Value]) -> _Value:
        """Return a value; one that is not given is empty or zero."""
        try:
            return kind(self._values[name]) if name in self._values else kind()  # type: ignore[call-arg]
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"The request's {name} cannot be read. Reload the page.") from None


class _Api:
    def __init__(self, spool: Path, server: dict[str, Any], choices: Choices) -> None:
        self._library, self._choices = Library(spool), choices
        self._watches, self._jobs = Watches(choices), Jobs(self._library, server, choices)
        self._about = {"server": server["url"], "version": version("spinline")}

    def scans(self, call: _Call) -> object:
        listed = [record.summary() for record in self._library.newest(call.get("count", int) or 50)]
        return self._about | {"scans": listed, "total": len(self._library.names())}

    def scan(self, call: _Call) -> object:
        record = self._record(call)
        return self._watches.of(record).look() | {"file_stem": downloads.file_stem(record)}

    def plane(self, call: _Call) -> object:
        series = self._watches.of(self._record(call)).series(call.get("series", str))
        plane = series.plane(call.get("frame", int), call.get("slice", int))
        return Response(plane.tobytes(), media_type="application/octet-stream")

    def colours(self, call: _Call) -> object:
        from matplotlib import colormaps

        if (name := call.get("name", str)) not in colormaps:
            raise HTTPException(404, "There is no such colour map.")
        return colormaps[name].resampled(256)(range(256), bytes=True)[:, :3].tolist()

    def findings(self, call: _Call) -> dict[str, Any]:
        record = self._record(call)
        series = self._watches.of(record).series(call.get("series", str))
        image, z = series.locate(call.get("frame", int), call.get("slice", int))
        return inspect(record.folder, image, z, call.get("voxels", list))

    def table(self, call: _Call) -> object:
        kind = call.get("kind", str)
        if not (finding := self.findings(call).get(kind)):
            raise InputError("There is nothing to save. Choose a voxel or a region with signal.")
        text = downloads.finding_table(self._record(call).title, kind, finding)
        return Response(text.encode(errors="replace"), media_type="text/csv")

    def results(self, call: _Call) -> object:
        record, anonymous = self._record(call), bool(call.get("anonymize", int))
        file = downloads.results_archive(record, anonymous=anonymous)
        name = f"{downloads.file_stem(record, anonymous=anonymous)}.zip"
        return StreamingResponse(
            iter(lambda: file.read(1 << 20), b""),
            headers={"content-disposition": f'attachment; filename="{name}"'},
            media_type="application/zip",
            background=BackgroundTask(file.close),
        )

    def raw(self, call: _Call) -> object:
        record = self._record(call)
        if record.is_receiving():
            raise InputError("This scan is still arriving. Save it when it has ended.")
        return FileResponse(record.folder / INPUT, filename=f"{downloads.file_stem(record)}.spool")

    def choices(self, call: _Call) -> object:
        return self._choices.describe()

    def chain(self, call: _Call) -> object:
        header = self._record(call).opening.header if call.get("scan", str) else None
        return self._choices.describe_chain(call.get("name", str), header)

    def simulate(self, call: _Call) -> object:
        return {"job": self._jobs.simulate(call.get("wanted", dict), call.get("settings", dict))}

    def rerun(self, call: _Call) -> object:
        chain, settings = call.get("chain", str), call.get("settings", dict)
        return {"job": self._jobs.rerun(self._record(call), chain, settings)}

    def job(self, call: _Call) -> object:
        return self._jobs.state(call.get("job", str))

    def stop(self, call: _Call) -> object:
        self._record(call).stop()
        return {}

    def _record(self, call: _Call) -> Record:
        return self._library.find(call.get("scan", str))


def application(spool: Path, server: dict[str, Any], choices: Choices) -> Starlette:
    """Return the page and its routes, for a server's spool. `server` has its `url` and `access`."""
    mimetypes.add_type("text/javascript", ".js")  # Some systems' tables have it wrong.
    api = _Api(spool, server, choices)
    return Starlette(
        routes=[
            _route("GET", "scans", api.scans),
            _route("POST", "scans", api.simulate),
            _route("GET", "scans/{scan}", api.scan),
            _route("GET", "scans/{scan}/plane", api.plane),
            _route("GET", "scans/{scan}/results", api.results),
            _route("GET", "scans/{scan}/raw", api.raw),
            _route("POST", "scans/{scan}/findings", api.findings),
            _route("POST", "scans/{scan}/table", api.table),
            _route("POST", "scans/{scan}/rerun", api.rerun),
            _route("POST", "scans/{scan}/stop", api.stop),
            _route("GET", "jobs/{job}", api.job),
            _route("GET", "choices", api.choices),
            _route("GET", "chain", api.chain),
            _route("GET", "colours", api.colours),
            Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
        ]
    )


def _route(method: str, path: str, handler: Callable[[_Call], object]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            values = await _body(request) if method == "POST" else dict(request.query_params)
            answer = await run_in_threadpool(handler, _Call(values | request.path_params))
        except USER_ERRORS as error:
            return JSONResponse({"error": str(error)}, 400)
        except HTTPException as error:
            return JSONResponse({"error": error.detail}, error.status_code)
        except OSError as error:
            return JSONResponse({"error": f"{error.strerror}. Check the server's disks."}, 500)
        if isinstance(answer, Response):
            return answer
        # In ASCII, since a client's JSON may hold half a character.
        return Response(json.dumps(answer, separators=(",", ":")), media_type="application/json")

    return Route(f"/api/{path}", endpoint, methods=[method])


async def _body(request: Request) -> dict[str, Any]:
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > MOST_BODY_BYTES:
            raise HTTPException(413, "The request is too large. Draw a smaller region.")
    try:
        return dict(json.loads(body))
    except (ValueError, TypeError, RecursionError):
        raise InputError("The request is not a JSON object. Reload the page.") from None
