"""Servers on loopback that answer in unusual ways."""

import base64
import contextlib
import http.server
import os
import signal
import threading

import bjoin
import pytest

ROWS = b"a,b\n1,2\n"


@pytest.fixture
def web(monkeypatch):
    """Gives the root of a server that sends `ROWS` in chunks, where `is_wanted` holds."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    def start(is_wanted):
        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_GET(self):
                body = ROWS if is_wanted(self) else f"<Code>No</Code>{self.path[-4:]}".encode()
                self.send_response(200 if is_wanted(self) else 403)
                self.send_header("Transfer-Encoding", "chunked")
                self.end_headers()
                self.wfile.write(b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body))

        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        servers.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}"

    with contextlib.ExitStack() as servers:
        yield start


def total(url):
    return repr(bjoin.sql("SELECT a + b AS n FROM t", t=url))


@pytest.mark.parametrize("path", ["/a.csv", "/x?format=csv", "/a%2Fb/c.csv", "/a//b.csv", "/x/"])
def test_a_url_is_asked_for_as_it_is_written(web, path):
    assert total(web(lambda request: request.path == path) + path) == "n\n3"


def test_a_password_is_sent_and_never_shown(web):
    wanted = "Basic " + base64.b64encode(b"me:du/m my").decode()
    root = web(lambda request: request.headers["Authorization"] == wanted)
    assert total(root.replace("//", "//me:du/m%20my@") + "/a.csv") == "n\n3"
    with pytest.raises(bjoin.Error) as failure:
        total(root.replace("//", "//me:hush/hush@") + "/a.csv?sig=hush")
    assert "hush" not in str(failure.value)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_makes_its_own_connections(web):
    session, query = bjoin.connect(), f"FROM '{web(lambda _: True)}/a.csv'"
    rows = repr(session.sql(query))
    if not (child := os.fork()):
        try:
            signal.alarm(30)
            os._exit(repr(session.sql(query)) != rows)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
