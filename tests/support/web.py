"""HTTP servers on loopback that misbehave on demand: files with tokens, and a STAC API."""

import gzip
import json
import re
import threading
import uuid
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

SECRET = "s3cr3tS1gnature"
"""Part of every token, password and key in these tests, so that one search finds any leak."""


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict
    body: dict


@dataclass
class Reply:
    status: int = 200
    body: object = b""
    headers: dict | None = None
    cut: bool = False
    """Promise the whole body, send half and hang up."""


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        url = urlsplit(self.path)
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(
            self.command, unquote(url.path), dict(parse_qsl(url.query)), headers, body
        )
        self.server.owner.requests.append(request)
        reply = self.server.owner.reply(request)
        content = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        try:
            self.send_response(reply.status)
            for name, value in {"Content-Length": len(content), **(reply.headers or {})}.items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(content[: len(content) // 2] if reply.cut else content)
        except ConnectionError:
            pass  # The client has given up, as some tests want it to.

    do_GET = do_HEAD = do_POST = answer

    def log_message(self, *arguments):
        pass


class _Threads(ThreadingHTTPServer):
    request_queue_size = 64


class Server:
    """Serves `self.reply(request)` from a thread while in a `with` block."""

    def __enter__(self):
        self.requests = []
        self.closing = threading.Event()
        self._server = _Threads(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()


class Files(Server):
    """A folder, by ranges, with a token service like Planetary Computer's at `/token`."""

    def __init__(self, folder):
        self.folder = folder
        self.container = uuid.uuid4().hex  # GDAL's cache outlives a server and its port.
        self.faults = defaultdict(list)
        """By the end of a path, what happens to the next GETs: a status, "cut" or "short"."""
        self.first_faulty_byte = 0
        self.admits = lambda request: True
        self.tokens, self.valid, self.lifetime = [], set(), timedelta(minutes=45)

    def href(self, path):
        return f"{self.url}/{self.container}/{path.relative_to(self.folder)}"

    def require_tokens(self):
        self.admits = lambda request: request.query.get("sig") in self.valid

    def reply(self, request):
        if request.path.startswith("/token/"):
            return self._token()
        if not self.admits(request):
            return Reply(403, b"AuthenticationFailed")
        file = self.folder / request.path.split("/", 2)[2]
        if not file.is_file():
            return Reply(404)
        content = file.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("range", ""))
        first, last = map(int, span.groups()) if span else (0, len(content))
        part = content[first : last + 1]
        fault = self._fault(request) if first >= self.first_faulty_byte else None
        if isinstance(fault, int):
            return Reply(fault, b"Slow down", {"Retry-After": 0})
        headers = {"Accept-Ranges": "bytes"}
        if span:
            headers["Content-Range"] = f"bytes {first}-{first + len(part) - 1}/{len(content)}"
        body = part[: len(part) // 2] if fault == "short" else part
        return Reply(206 if span else 200, body, headers, cut=fault == "cut")

    def _fault(self, request):
        waiting = (faults for end, faults in self.faults.items() if request.path.endswith(end))
        faults = next(waiting, None)
        return faults.pop(0) if faults and request.method == "GET" else None

    def _token(self):
        if self.faults["/token"]:
            return Reply(self.faults["/token"].pop(0), headers={"Retry-After": 0})
        signature = f"{len(self.tokens)}/{SECRET}"  # Real ones hold slashes too.
        self.tokens.append(signature)
        self.valid.add(signature)
        expiry = f"{datetime.now(UTC) + self.lifetime:%Y-%m-%dT%H:%M:%SZ}"
        return Reply(body={"token": f"sp=rl&sig={signature}", "msft:expiry": expiry})


class Api(Server):
    """A STAC API that pages through all its items, whatever the filters."""

    def __init__(self, items):
        self.items = items
        self.conforms = ["core", "item-search", "item-search#query"]
        self.interfere = lambda request: None
        """May give a reply of its own to a search."""
        self.admits = lambda request: True

    @property
    def searches(self):
        return [request for request in self.requests if request.path == "/search"]

    def reply(self, request):
        if not self.admits(request):
            return Reply(401, {"detail": f"unknown key {request.query.get('key')}"})
        if request.path != "/search":
            return Reply(body=self.landing())
        return self.interfere(request) or Reply(body=self.page(request))

    def landing(self):
        link = {"rel": "search", "type": "application/geo+json", "href": f"{self.url}/search"}
        return {
            "type": "Catalog",
            "id": "simulated",
            "description": "Simulated.",
            "stac_version": "1.0.0",
            "conformsTo": [f"https://api.stacspec.org/v1.0.0/{name}" for name in self.conforms],
            "links": [link],
        }

    def page(self, request):
        asked = request.body or request.query
        first, limit = int(asked.get("next", 0)), int(asked["limit"])
        cursor = {"next": first + limit, "limit": limit}
        link = {"rel": "next", "href": f"{self.url}/search", "method": request.method}
        if request.method == "POST":
            link["body"] = asked | cursor
        else:
            link["href"] += f"?next={first + limit}&limit={limit}"
        return {
            "type": "FeatureCollection",
            "numberMatched": len(self.items),
            "features": self.items[first : first + limit],
            "links": [link] if first + limit < len(self.items) else [],
        }


def served(item, href):
    """An item whose local files are at `href(path)` instead."""
    assets = {key: a | {"href": href(Path(a["href"]))} for key, a in item["assets"].items()}
    return item | {"assets": assets}


def leaks(folder):
    """The files below a folder that hold the secret, compressed or not."""
    files = (file for file in folder.rglob("*") if file.is_file())
    unpack = {".gz": gzip.decompress}
    return [f for f in files if SECRET.encode() in unpack.get(f.suffix, bytes)(f.read_bytes())]
