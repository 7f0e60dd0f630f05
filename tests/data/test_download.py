import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from pympo import InputError
from pympo.data import download
from pympo.data.corpus import read_corpus

TEXT = b"A stand-in for the plays.\n" * 5_000


@pytest.fixture
def server(monkeypatch):
    """Serves TEXT on loopback as the corpus. Set `body` to spoil the reply, or None to stall."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            if server.body is None:
                over.wait(10)
                return
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(TEXT)))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *args):
            pass

    over = threading.Event()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.status, server.requests = TEXT, 200, 0
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("PYMPO_SHAKESPEARE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("PYMPO_OFFLINE", "0")
        monkeypatch.setattr(download, "SHAKESPEARE_SHA256", hashlib.sha256(TEXT).hexdigest())
        yield server
        over.set()
        server.shutdown()


def test_downloads_once(server):
    assert [download.fetch_shakespeare() for _ in range(2)] == [TEXT, TEXT]
    assert server.requests == 1


def test_a_corrupt_cache_is_replaced(server):
    download.fetch_shakespeare()
    (cached,) = download.cache_folder().iterdir()
    cached.write_bytes(TEXT[:-1])
    assert download.fetch_shakespeare() == cached.read_bytes() == TEXT


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (200, TEXT[:999], "IncompleteRead"),
        (200, TEXT.upper(), "is corrupt"),
        (404, b"", "Not Found"),
        (200, None, "timed out"),
    ],
    ids=["cut off", "corrupt", "missing", "stalled"],
)
def test_bad_replies_are_not_cached(server, monkeypatch, status, body, message):
    server.status, server.body = status, body
    if body is None:
        monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 0.2)
    with pytest.raises(download.Unavailable, match=message):
        download.fetch_shakespeare()
    assert not download.cache_folder().exists()


def test_a_cache_that_cannot_be_written_is_no_obstacle(server, capfd):
    download.cache_folder().write_text("A file is in the way.")
    assert download.fetch_shakespeare() == TEXT
    assert not capfd.readouterr().err


def test_offline_asks_nobody(server, monkeypatch):
    monkeypatch.setenv("PYMPO_OFFLINE", "1")
    with pytest.raises(download.Unavailable, match="PYMPO_OFFLINE"):
        download.fetch_shakespeare()
    assert server.requests == 0


def test_a_local_copy_is_used_and_checked(server, monkeypatch):
    monkeypatch.setenv("PYMPO_SHAKESPEARE", "copy.txt")
    Path("copy.txt").write_bytes(TEXT)
    assert read_corpus("shakespeare").length == len(TEXT)
    Path("copy.txt").write_bytes(b"Marlowe")
    with pytest.raises(InputError, match="not Tiny Shakespeare"):
        read_corpus("shakespeare")
    assert server.requests == 0
