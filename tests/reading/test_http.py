"""Real web servers on the loopback address."""

import os
import threading
import time
from contextlib import contextmanager
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import uproot

import taubr
from taubr.reading.storage import remote, web_session
from taubr.reading.storage.opening import WHOLE_FILE_BYTES
from taubr.reading.trees import read_ahead as ahead

from servers import RangeHandler, WebServer
from support import (
    CONFIG,
    PROJECT,
    assert_same,
    clear_flags,
    cli,
    config,
    refusal,
    saved,
    selected,
    simulate,
    write,
    write_flags,
)

pytestmark = pytest.mark.usefixtures("samples")


@pytest.fixture(autouse=True)
def _in_pieces(monkeypatch, tmp_path):
    """Small files are read as large ones are, and no token of the machine's is found."""
    monkeypatch.setattr("taubr.reading.storage.opening.WHOLE_FILE_BYTES", 0)
    monkeypatch.setattr("taubr.reading.storage.opening.FIRST_REQUEST_BYTES", 2**14)
    monkeypatch.setattr("taubr.reading.rootfile._TAIL_BYTES", 2**14)
    monkeypatch.setattr("taubr.reading.storage.web._single_span_origins", set())
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    for name in ("BEARER_TOKEN", "BEARER_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def pauses(monkeypatch):
    """The seconds of each pause between the client's attempts, which are noted here and not slept."""
    noted = []
    monkeypatch.setattr("taubr.reading.storage.web.time", SimpleNamespace(time=time.time, sleep=noted.append))
    return noted


@contextmanager
def serving(behaviour="ranges", validators=lambda _: {}, elsewhere="", pauses=()):
    """Gives the URL, and the path and headers of each request.

    A server that asks to wait does so until the client's `pauses` add up to 1.8 s.
    """
    seen = []
    is_over = threading.Event()

    class Handler(RangeHandler):
        timeout = 5  # for a connection that a client keeps open

        def do_GET(self):
            seen.append((self.path, self.headers))
            path, spans, number = Path(self.path.lstrip("/").partition("?")[0]), self.spans(), len(seen)
            if behaviour == "silent":
                self.close_connection = True
                return is_over.wait(5)
            if behaviour == "down" or (behaviour == "busy" and number % 5 == 2):
                return self.reply(503)
            if behaviour.startswith("wait") and sum(pauses) < 1.8:
                wait = "2" if behaviour == "wait" else formatdate(time.time() + 3, usegmt=True)
                return self.reply(429, headers={"Retry-After": wait})
            if behaviour == "signs" and "signature" in self.path:
                self.close_connection = True
                return None
            if behaviour == "bearer" and self.headers["Authorization"] != "Bearer made-up":
                return self.reply(401, headers={"WWW-Authenticate": 'Basic realm="a", Bearer realm="b"'})
            if behaviour == "signs" or elsewhere:
                return self.reply(307, headers={"Location": f"{elsewhere}/mc.root?signature=SECRET"})
            if not path.is_file():
                return self.reply(404)
            if "ranges only" in behaviour and not spans:
                return self.reply(400)
            if behaviour == "whole" or not spans or (behaviour == "whole for several" and spans[1:]):
                return self.reply(200, path.read_bytes(), validators(path))
            if behaviour == "refuses several" and spans[1:]:
                return self.reply(400)
            if behaviour == "cut off" and number % 5 == 2:
                self.close_connection = True
                return self.reply(206, b"x", {"Content-Length": "9", "Content-Range": "bytes 0-8/99999"})
            spans = {
                "short": [(first, min(last, first + 4999)) for first, last in spans[:1]],
                "joined": [(spans[0][0], spans[-1][1])],
                "reversed": spans[::-1],
            }.get(behaviour, spans)
            return self.reply_with_ranges(path, spans, validators(path), "*" if "no size" in behaviour else None)

    with WebServer(Handler) as server:
        server.daemon_threads = False
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server.url, seen
        finally:
            is_over.set()
            web_session.session().close()
            web_session.session.cache_clear()
            server.shutdown()
            thread.join()


@pytest.mark.parametrize(
    "behaviour",
    [
        "ranges",
        "whole",
        "busy",
        "cut off",
        "short",
        "no size",
        "no size, ranges only",
        "joined",
        "reversed",
        "whole for several",
        "refuses several",
    ],
)
@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_http(samples, behaviour, kind):
    write(
        "mc.root",
        samples["mc"] | {"unused": np.random.default_rng(0).random((6000, 3)).tolist()},
        kind=kind,
        basket=1000,
    )
    with serving(behaviour) as (url, _):
        assert_same(taubr.run(config(mc__files=f"{url}/mc.root")), taubr.run(CONFIG), 0)


@pytest.mark.parametrize("behaviour", ["wait", "wait until"])
def test_a_server_that_asks_to_wait_is_left_alone(behaviour, pauses):
    with serving(behaviour, pauses=pauses) as (url, seen):
        result = taubr.run(config(mc__files=f"{url}/mc.root"), skip_bad_files=True)
    assert_same(result, taubr.run(CONFIG), 0)
    with serving() as (url, unhindered):
        taubr.run(config(mc__files=f"{url}/mc.root"))
    assert len(seen) == len(unhindered) + 1
    assert pauses in ([2], [3])  # a date is in whole seconds


@pytest.mark.parametrize("behaviour", ["down", "wait", "silent"])
@pytest.mark.usefixtures("pauses")
def test_a_busy_server_is_no_bad_file(monkeypatch, behaviour):
    monkeypatch.setenv("TAUBR_TIMEOUT", "0.1")
    with serving(behaviour) as (url, _):
        assert "no reason to skip" in refusal(config(mc__files=["fakes.root", f"{url}/mc.root"]), skip_bad_files=True)


def test_an_empty_file_is_a_bad_one():
    Path("empty.root").touch()
    with serving() as (url, _):
        assert "is not a ROOT file" in refusal(config(mc__files=f"{url}/empty.root"))


@pytest.mark.parametrize("place", ["BEARER_TOKEN", "BEARER_TOKEN_FILE", "XDG_RUNTIME_DIR"])
def test_a_token_goes_only_to_the_server_that_asks(monkeypatch, place):
    with serving() as (open_url, unasked), serving("bearer", elsewhere=open_url) as (url, _):
        content = config(mc__files=f"{url}/mc.root", data__files=f"{open_url}/data.root")
        assert "set BEARER_TOKEN or BEARER_TOKEN_FILE" in refusal(content)
        name = f"bt_u{os.geteuid()}" if place == "XDG_RUNTIME_DIR" else "token"
        Path(name).write_text("made-up\n")
        monkeypatch.setenv(place, {"BEARER_TOKEN": " made-up", "BEARER_TOKEN_FILE": name}.get(place, str(Path.cwd())))
        assert_same(taubr.run(content), taubr.run(CONFIG), 0)
        monkeypatch.setenv("BEARER_TOKEN", "stale")
        message = refusal(content)
    assert "may have expired" in message
    assert "stale" not in message
    assert {headers["Authorization"] for _, headers in unasked} == {None}


def test_a_token_is_not_sent_in_the_clear(monkeypatch):
    """The server stands in as a proxy, through which even the loopback address is not private."""
    monkeypatch.setenv("BEARER_TOKEN", "made-up")
    with serving("bearer") as (url, seen):
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", url)
        assert "sent only over https" in refusal(config(mc__files=f"{url}/mc.root"))
    assert [headers["Authorization"] for _, headers in seen] == [None]
    private = {
        "https://example.org": True,
        "http://[::1]:80": True,
        "http://example.org": False,
        "http://10.0.0.1": False,
    }
    assert {url: web_session._is_private(url, None) for url in private} == private


def test_few_requests_in_bounded_memory(monkeypatch):
    rng = np.random.default_rng(0)
    branches = {name: rng.random(200_000) for name in ("a", "unused", "b", "idle")}
    write("data.root", branches, basket=1000, compression=None)
    monkeypatch.setattr("taubr.running.runner.CHUNK_ENTRIES", 10_000)
    monkeypatch.setattr(ahead, "BUNDLE_BYTES", 2**18)
    monkeypatch.setattr(ahead, "AHEAD_BYTES", 2**19)
    held, order = [], remote.RemoteFile.order

    def noted(file, spans):
        held.append(sum(earlier.size for earlier in file.orders))
        return order(file, spans)

    monkeypatch.setattr(remote.RemoteFile, "order", noted)
    with serving() as (url, seen):
        assert selected("a > b", f"{url}/data.root").data_counts == [(branches["a"] > branches["b"]).sum()]
    assert len(seen) < 30  # for 400 baskets of 3.2 MB
    assert 2**19 < max(held) < 2**20 + 2**18


@pytest.mark.usefixtures("small_tasks")
def test_a_remote_list_of_small_files_with_friends(monkeypatch, samples):
    monkeypatch.setattr("taubr.reading.storage.opening.WHOLE_FILE_BYTES", WHOLE_FILE_BYTES)
    expected = taubr.run(CONFIG, jobs=1)
    for k in range(10):
        events = {name: values[600 * k : 600 * k + 600] for name, values in samples["mc"].items()}
        write(f"scores{k}.root", {"x": events.pop("x")})
        write(f"{k}.root", events)
    Path("files.txt").write_text("".join(f"{'/' * (k % 2)}{k}.root\n" for k in range(10)))
    with serving() as (url, seen):
        content = config(mc__files=f"{url}/files.txt?key=1", mc__friends="{folder}/scores{stem}.root")
        for jobs in (1, 2):
            assert_same(taubr.run(content, jobs=jobs), expected)
    assert all(path.endswith("?key=1") for path, _ in seen)


def test_a_replaced_remote_file_is_counted_again():
    with serving() as (url, _):
        taubr.run(config(mc__files=f"{url}/mc.root"))
        write("mc.root", simulate(8, 6000))
        assert_same(taubr.run(config(mc__files=f"{url}/mc.root")), taubr.run(CONFIG), 0)


@pytest.mark.parametrize(
    ("behaviour", "words", "requests"), [("silent", "4 attempts failed", 4), ("ranges", "answered 404", 1)]
)
def test_a_server_that_gives_nothing(monkeypatch, pauses, behaviour, words, requests):
    monkeypatch.setenv("TAUBR_TIMEOUT", "0.2" if behaviour == "silent" else "30")
    with serving(behaviour) as (url, seen):
        assert words in refusal(config(mc__files=f"{url}/absent.root"))
    assert len(seen) == requests
    assert len(pauses) == requests - 1


def test_the_remote_example_config():
    cli("demo", ".", "--no-report")
    with serving("whole") as (url, _):
        Path("remote.yaml").write_text(
            (PROJECT / "configs/remote.yaml").read_text().replace("http://127.0.0.1:8000", url)
        )
        assert taubr.run("remote.yaml")["three_prong"].value == pytest.approx(0.135, abs=0.005)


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
        assert selected("good", f"{url}/flags.root").data_counts == 200_000
        assert Path("cache").exists() == is_cached
        clear_flags("flags.root", 4096)
        assert selected("good", f"{url}/flags.root").data_counts == 200_000 - 4096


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
    assert all(request.endswith("?authz=SECRET&also=SECRET") for request, _ in seen)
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
@pytest.mark.usefixtures("pauses")
def test_secrets_in_the_messages_of_requests(monkeypatch, behaviour):
    monkeypatch.setenv("TAUBR_TIMEOUT", "1")
    with serving(behaviour) as (url, _):
        message = refusal(config(mc__files=with_secrets(url, "mc.root") + " SECRET'é"))
    assert ("answered 503" if behaviour == "down" else "4 attempts failed") in message
    assert "SECRET" not in message
