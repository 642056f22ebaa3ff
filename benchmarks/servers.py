"""Servers on the loopback address. `servers.py FOLDER SECONDS` runs a distant web server, and prints its URL."""

import asyncio
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class RangeHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def reply(self, status, body=b"", headers=()):
        self.send_response(status)
        for name, value in ({"Content-Length": str(len(body))} | dict(headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def spans(self):
        return [(int(a), int(b)) for a, b in re.findall(r"(\d+)-(\d+)", self.headers.get("Range", ""))]

    def reply_with_ranges(self, path, spans, headers=(), size=None):
        """`spans` hold the first and the last byte. `size` is what to tell of the file's."""
        with path.open("rb") as file:
            pieces = [(first, os.pread(file.fileno(), last + 1 - first, first)) for first, last in spans]
        size = size or path.stat().st_size
        parts = [(f"bytes {first}-{first + len(data) - 1}/{size}", data) for first, data in pieces if data]
        if not parts:
            return self.reply(416, headers={"Content-Range": f"bytes */{size}"})
        if len(parts) == 1:
            return self.reply(206, parts[0][1], {"Content-Range": parts[0][0], **dict(headers)})
        body = b"".join(b"\r\n--cut\r\nContent-Range: %s\r\n\r\n%s" % (span.encode(), data) for span, data in parts)
        kind = {"Content-Type": "multipart/byteranges; boundary=cut"}
        return self.reply(206, body + b"\r\n--cut--\r\n", kind | dict(headers))

    def log_message(self, *_):
        pass


class WebServer(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def handle_error(self, request, address):
        if not isinstance(sys.exc_info()[1], ConnectionError):  # a client may hang up on a reply that it cannot use
            super().handle_error(request, address)


def serve_from_afar(folder, seconds):
    """Each request waits for one round trip, and so does each new connection. /requests gives their number so far."""
    requests = []

    class Handler(RangeHandler):
        def handle(self):
            time.sleep(seconds)
            super().handle()

        def do_GET(self):
            if self.path == "/requests":
                return self.reply(200, str(len(requests)).encode())
            requests.append(self.path)
            time.sleep(seconds)
            path = folder / self.path.lstrip("/")
            return self.reply_with_ranges(path, self.spans(), {"ETag": f'"{path.stat().st_mtime_ns}"'})

    with WebServer(Handler) as server:
        print(server.url, flush=True)
        server.serve_forever()


@contextmanager
def distant_web(folder, seconds):
    with subprocess.Popen(
        [sys.executable, __file__, folder, str(seconds)], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


@contextmanager
def xrootd(folder):
    """The port of a real XRootD server. Anyone must be able to read the folder."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as own:
        Path(own).chmod(0o777)
        settings = Path(own, "server.cfg")
        settings.write_text(f"all.export {folder} r/o\nall.adminpath {own}\nall.pidpath {own}\nxrd.network nodnr\n")
        user = ["-R", "nobody"] if os.geteuid() == 0 else []  # it refuses to run as root
        command = ["xrootd", "-I", "v4", "-p", str(port), "-c", settings, "-l", f"{own}/log", *user]
        with subprocess.Popen(command, cwd=own) as server:
            try:
                for _ in range(100):
                    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                        break
                    time.sleep(0.1)
                yield port
            finally:
                server.kill()


@contextmanager
def delayed(port, seconds):
    """A port that passes all bytes on to this one and back, each way half a round trip late."""
    loop = asyncio.new_event_loop()

    async def carry(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(2**20):
                loop.call_later(seconds / 2, writer.write, data)
        loop.call_later(seconds, writer.close)

    async def relay(near_reader, near_writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port, limit=2**22)
        await asyncio.gather(carry(near_reader, far_writer), carry(far_reader, near_writer))

    server = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        loop.call_soon_threadsafe(server.close)


if __name__ == "__main__":
    serve_from_afar(Path(sys.argv[1]), float(sys.argv[2]))
