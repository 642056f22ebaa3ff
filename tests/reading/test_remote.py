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
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr

from support import CONFIG, PROJECT, assert_same, cli, config, needs, python, refusal, saved, simulate, write

pytestmark = pytest.mark.usefixtures("samples")


@contextmanager
def serving(behaviour="ranges"):
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            path, is_faulty = Path(self.path.lstrip("/").split("?")[0]), len(seen) % 23 == 2
            if behaviour == "silent":
                return time.sleep(0.5)
            if not path.is_file() or (behaviour == "busy" and is_faulty):
                return self.send_error(503 if path.is_file() else 404)
            content = path.read_bytes()
            start, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            body = content if behaviour == "whole" else content[start : last + 1]
            self.send_response(200 if behaviour == "whole" else 206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(content)}")
            if behaviour == "ETag":
                self.send_header("ETag", f'"{path.stat().st_mtime_ns}"')
            if behaviour == "Last-Modified":
                self.send_header("Last-Modified", self.date_time_string(path.stat().st_mtime))
            self.send_header("Content-Length", str(len(body)))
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


@pytest.mark.parametrize("behaviour", ["ETag", "Last-Modified", "ranges"])
def test_a_remote_file_that_changes_between_the_sampled_pieces(behaviour):
    write("mc.root", simulate(8, 20_000), compression=None)
    with uproot.open("mc.root") as file:
        basket = file["Events/w"].basket(3)
        old, new = (np.asarray(values, ">f8").tobytes() for values in (basket.array(), 5 * basket.array()))
    os.utime("mc.root", (1e9, 1e9))
    with serving(behaviour) as (url, seen):
        remote = config(mc__files=f"{url}/mc.root")
        before, requests = taubr.run(remote), len(seen)
        taubr.run(remote)
        assert (len(seen) - requests < requests / 2) == (behaviour != "ranges")  # with no validator nothing is cached
        Path("mc.root").write_bytes(Path("mc.root").read_bytes().replace(old, new))
        after = taubr.run(remote)
    assert after.metadata["inputs"][0]["digest"] == before.metadata["inputs"][0]["digest"]
    assert_same(after, taubr.run(CONFIG), 0)


def test_passwords_and_tokens_reach_no_output():
    with serving("ETag") as (url, _):
        good, absent = (
            url.replace("//", "//me:SECRET@") + f"/{name}.root?a=1&authz=SECRET" for name in ("mc", "absent")
        )
        saved(config(mc__files=[good, absent]))
        printed = [
            cli("run", "analysis.json", "--skip-bad-files").output,
            cli("count", "analysis.json", "--skip-bad-files").output,
            cli("run", "analysis.json", status=2).output,
            cli("init", good).output,
            cli("check", saved(config(mc__files=[good, good])), status=2).output,
            cli("check", saved(config(mc__files=good, mc__weight="absent", correlations=good)), status=2).output,
        ]
    printed.append(refusal(config(mc__files=good)))  # nothing listens there now
    Path("analysis.json").unlink()
    assert all("127.0.0.1" in text and "SECRET" not in text for text in printed)
    assert [path for path in Path().rglob("*") if path.is_file() and b"SECRET" in path.read_bytes()] == []


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "fsspec_xrootd", None)
    assert "taubr[xrootd]" in refusal(config(mc__files="root://127.0.0.1//mc.root"))


TWICE = """
import shutil, sys, taubr
taubr.save(taubr.run(sys.argv[1]), "results", report=False)
shutil.copy("fakes.root", sys.argv[2] + "/more.root")
assert len(taubr.run(sys.argv[1]).metadata["inputs"]) == 3, "the listing is stale"
"""


@needs(module="fsspec_xrootd")
@needs(program="xrootd")
def test_xrootd(samples):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        write(f"{folder}/mc.root", samples["mc"])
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
                python("-c", TWICE, saved(config(mc__files=f"root://127.0.0.1:{port}/{folder}/m*.root")), folder)
            finally:
                server.kill()
    assert_same(taubr.load("results"), taubr.run(CONFIG), 0)
