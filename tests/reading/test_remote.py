"""Real servers on the loopback address."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr

from support import CONFIG, PROJECT, assert_same, cli, config, needs, python, refusal, saved, simulate, write

pytestmark = pytest.mark.usefixtures("samples")


@contextmanager
def serving(behaviour="ranges", validators=lambda _: {}):
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            path, is_faulty = Path(self.path.lstrip("/").partition("?")[0]), len(seen) % 23 == 2
            if behaviour == "silent":
                return time.sleep(0.5)
            if behaviour == "down":
                return self.send_error(503)
            if behaviour == "signs":
                self.send_response(307)
                self.send_header("Location", "/mc.root?signature=SECRET")
                return self.end_headers() if "signature" not in self.path else None
            if not path.is_file() or (behaviour == "busy" and is_faulty):
                return self.send_error(503 if path.is_file() else 404)
            content = path.read_bytes()
            start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            body = content if behaviour == "whole" else content[start : last + 1]
            self.send_response(200 if behaviour == "whole" else 206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(content)}")
            self.send_header("Content-Length", str(len(body)))
            for name, value in validators(path).items():
                self.send_header(name, value)
            self.end_headers()
            return self.wfile.write(body[:-1] if behaviour == "cut off" and is_faulty else body)

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 64
        daemon_threads = False

    with Server(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()
            thread.join()


@pytest.mark.parametrize("behaviour", ["ranges", "whole", "busy", "cut off"])
@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_http(samples, behaviour, kind):
    write("mc.root", samples["mc"], kind=kind, basket=2000)
    with serving(behaviour) as (url, _):
        assert_same(taubr.run(config(mc__files=f"{url}/mc.root")), taubr.run(CONFIG), 0)


def test_a_replaced_remote_file_is_counted_again():
    with serving() as (url, _):
        taubr.run(config(mc__files=f"{url}/mc.root"))
        write("mc.root", simulate(8, 6000))
        assert_same(taubr.run(config(mc__files=f"{url}/mc.root")), taubr.run(CONFIG), 0)


@pytest.mark.parametrize(
    ("behaviour", "words", "requests"), [("silent", "4 attempts failed", 4), ("ranges", "answered 404", 1)]
)
def test_a_server_that_gives_nothing(monkeypatch, behaviour, words, requests):
    monkeypatch.setenv("TAUBR_TIMEOUT", "0.2" if behaviour == "silent" else "30")
    with serving(behaviour) as (url, seen):
        assert words in refusal(config(mc__files=f"{url}/absent.root"))
    assert len(seen) == requests


def test_the_remote_example_config():
    cli("demo", ".", "--no-report")
    with serving("whole") as (url, _):
        Path("remote.yaml").write_text(
            (PROJECT / "configs/remote.yaml").read_text().replace("http://127.0.0.1:8000", url)
        )
        assert taubr.run("remote.yaml")["three_prong"].value == pytest.approx(0.135, abs=0.005)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "fsspec_xrootd", None)
    assert "taubr[xrootd]" in refusal(config(mc__files="root://127.0.0.1//mc.root"))


COUNTING = {
    "modes": ["a"],
    "selections": {"a": "good"},
    "efficiency": {"values": [[1]], "errors": [[0.001]]},
    "normalisation": {"decays": 1e6},
}


def write_flags(path):
    write(path, {"good": np.ones(200_000, np.int8)}, basket=20_000, compression=None)


def clear_flags(path, number):
    """In a basket that the sampled digest does not see."""
    with uproot.open(path) as file:
        start = int(file["Events/good"].member("fBasketSeek")[2]) + 1000
    with Path(path).open("r+b") as stream:
        stream.seek(start)
        stream.write(bytes(number))


def selected(files):
    return taubr.run(config(COUNTING, data__files=files)).data_counts[0]


@pytest.mark.parametrize(
    ("validators", "is_cached"),
    [
        (lambda path: {"ETag": f'"{path.stat().st_mtime_ns}"'}, True),
        (lambda path: {"Last-Modified": formatdate(path.stat().st_mtime - 9, usegmt=True)}, True),
        (lambda _: {"Last-Modified": formatdate(usegmt=True), "ETag": '"made of the second"'}, False),
        (lambda _: {"Last-Modified": "yesterday"}, False),
        (lambda _: {"ETag": 'W/"weak"'}, False),
        (lambda _: {}, False),
    ],
)
def test_a_remote_file_that_changes_in_a_few_bytes(validators, is_cached):
    write_flags("flags.root")
    os.utime("flags.root", (1e9, 1e9))
    with serving(validators=validators) as (url, _):
        assert selected(f"{url}/flags.root") == 200_000
        assert Path("cache").exists() == is_cached
        clear_flags("flags.root", 4096)
        assert selected(f"{url}/flags.root") == 200_000 - 4096


def with_secrets(url, name):
    return f"{url.replace('//', '//SECRET:SECRET@')}/{name}?authz=SECRET&also=SECRET"


def test_secrets_reach_the_server_and_no_output():
    with serving(validators=lambda _: {"ETag": '"1"'}) as (url, seen):
        files = [with_secrets(url, name) for name in ("mc.root", "absent.root")]
        path = saved(config(mc__files=files))
        printed = [
            cli("run", path, "--skip-bad-files"),
            cli("count", path, "--skip-bad-files"),
            cli("check", path, status=2),
            cli("init", files[0]),
            cli("init", files[1], status=2),
        ]
        taubr.save(taubr.run(config(mc__files=files[0])), "from_dict", report=False)
    assert all(request.endswith("?authz=SECRET&also=SECRET") for request in seen)
    for outcome in printed:
        assert "SECRET" not in outcome.stdout + outcome.stderr
        assert ".root?REDACTED" in outcome.stdout + outcome.stderr
    written = [file for file in Path().rglob("*") if file.is_file() and file.name != path]
    assert {".counts", ".html", ".json", ".root"} <= {file.suffix for file in written}
    assert [file for file in written if b"SECRET" in file.read_bytes()] == []
    for name in ("counts.root", "results/results.root"):
        with uproot.open(name) as file:
            texts = "".join(str(file[key]) for key, kind in file.classnames().items() if kind == "TObjString")
        assert "mc.root?REDACTED" in texts
        assert "SECRET" not in texts


@pytest.mark.parametrize("behaviour", ["down", "signs"])
def test_secrets_in_the_messages_of_requests(behaviour):
    with serving(behaviour) as (url, _):
        message = refusal(config(mc__files=with_secrets(url, "mc.root") + " SECRET'é"))
    assert "4 attempts failed" in message
    assert "SECRET" not in message


OVER_XROOTD = """
import sys
sys.path[:0] = sys.argv[3:]
from test_remote import *
folder, url = sys.argv[1:3]
write_flags(f"{folder}/a.root")
os.utime(f"{folder}/a.root", (1e9, 1e9))
print(selected(f"{url}/*.root?authz=SECRET"), Path("cache").exists())
clear_flags(f"{folder}/a.root", 100)
os.utime(f"{folder}/a.root", (2e8, 2e8))
print(selected(f"{url}/*.root?authz=SECRET"))
write_flags(f"{folder}/b.root")
print(selected(f"{url}/*.root?authz=SECRET"))
print(refusal(config(COUNTING, data__files=f"{url}/absent.root?authz=SECRET")))
"""


@needs(module="fsspec_xrootd")
@needs(program="xrootd")
def test_xrootd_files_that_change_within_one_process():
    with xrootd() as (folder, url):
        tests = Path(__file__).parent
        *counts, message = python("-c", OVER_XROOTD, folder, url, tests, tests.parent).splitlines()
    assert counts == ["200000.0 True", "199900.0", "399900.0"]
    assert "absent.root?REDACTED cannot be read" in message
    assert "SECRET" not in message


@needs(module="fsspec_xrootd")
@needs(program="xrootd")
def test_xrootd(samples):
    with xrootd() as (folder, url):
        write(f"{folder}/mc.root", samples["mc"])
        python("-m", "taubr", "run", saved(config(mc__files=f"{url}/m*.root")), "--no-report")
    assert_same(taubr.load("results"), taubr.run(CONFIG), 0)


@contextmanager
def xrootd():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        Path(folder, "server.cfg").write_text(
            f"all.export {folder} r/o\nall.adminpath {folder}\nall.pidpath {folder}\nxrd.network nodnr\n"
        )
        user = ["-R", "nobody"] if os.geteuid() == 0 else []  # it refuses to run as root
        with subprocess.Popen(
            ["xrootd", "-I", "v4", "-p", str(port), "-c", f"{folder}/server.cfg", *user], cwd=folder
        ) as server:
            try:
                for _ in range(100):
                    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                        break
                    time.sleep(0.1)
                yield folder, f"root://127.0.0.1:{port}/{folder}"
            finally:
                server.kill()
