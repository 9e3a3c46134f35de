"""A folder over HTTP on loopback, as slow to answer as an object store."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, folder: Path, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), _Ranges)
        self.folder, self.delay, self.url = folder, delay, f"http://127.0.0.1:{self.server_port}"
        self.sizes: list[int] = []
        """The bytes of each answer."""


class _Ranges(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: _Server

    def answer(self) -> None:
        time.sleep(self.server.delay)
        file = self.server.folder / self.path.lstrip("/")
        if ".." in self.path or not file.is_file():
            self.server.sizes.append(0)
            self.send_error(404)
            return
        size, span = (
            file.stat().st_size,
            re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""),
        )
        first, last = (int(span[1]), min(int(span[2]), size - 1)) if span else (0, size - 1)
        self.send_response(206 if span else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(last - first + 1))
        if span:
            self.send_header("Content-Range", f"bytes {first}-{last}/{size}")
        self.end_headers()
        with file.open("rb") as content:
            is_get = self.command == "GET"
            self.server.sizes.append(
                is_get and self.connection.sendfile(content, first, last - first + 1)
            )

    do_GET = do_HEAD = answer

    def log_message(self, *arguments: Any) -> None:
        pass


@contextmanager
def slow_server(folder: Path, delay: float) -> Iterator[_Server]:
    with _Server(folder, delay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
