import contextlib
import http.server
import os
import subprocess
import sys
import threading

import bjoin
import pytest
from conftest import free_port, serving

COMMAND = [sys.executable, "-m", "bjoin"]


def rows(sql, **tables):
    return bjoin.sql(sql, **tables).to_polars().rows()


@pytest.mark.parametrize("kind", ["s3", "az", "abfss"])
def test_a_store_goes_wherever_a_path_does(stores, kind):
    root = f"{stores[1][kind]}/{kind}"
    numbers = "SELECT value AS n, value % 2 AS odd FROM range(300000)"
    for name in ["a b%.csv", "n.parquet", "n.tsv.gz"]:
        bjoin.sql(f"COPY ({numbers}) TO '{root}/{name}'")
        assert rows("SELECT count(*), max(n) FROM t", t=f"{root}/{name}") == [(300000, 299999)]
    bjoin.sql(f"COPY ({numbers}) TO '{root}/parts/' STORED AS PARQUET PARTITIONED BY (odd)")
    assert rows(f"SELECT count(*) FROM '{root}/parts' WHERE odd = '1'") == [(150000,)]
    assert rows(f"SELECT count(*) FROM '{root}/parts/*=0/*.parquet'") == [(150000,)]
    external = f"CREATE EXTERNAL TABLE e STORED AS PARQUET LOCATION '{root}/n.parquet'"
    assert rows(f"{external}; SELECT min(n) FROM e") == [(0,)]
    with pytest.raises(bjoin.Error, match="Divide by zero"):
        bjoin.sql(f"COPY (SELECT 1 / (299999 - n) FROM ({numbers})) TO '{root}/failed.csv'")
    with pytest.raises(bjoin.Error, match="failed.csv: there is no such object"):
        rows(f"FROM '{root}/failed.csv'")
    with pytest.raises(bjoin.Error, match="Divide by zero"):
        bjoin.sql(f"COPY (SELECT 1 / (299999 - n) FROM ({numbers})) TO '{root}/no/' STORED AS CSV")
    with pytest.raises(bjoin.Error, match="there is no such object"):
        rows(f"FROM '{root}/no/'")


def test_a_listing_of_several_pages_and_guesses(stores):
    folder, roots = stores
    (folder / "many").mkdir()
    for nth in range(1100):
        (folder / "many" / f"{nth}.csv").write_text(f"Title\n\nN;Rate\n{nth};0,5\n")
    (folder / "many" / "_SUCCESS").write_text("done")
    assert rows(f"SELECT count(DISTINCT n), sum(rate) FROM '{roots['s3']}/many/'") == [
        (1100, 550.0)
    ]
    assert rows(f"FROM '{roots['http']}/many/7.csv'") == [(7, 0.5)]


def test_secrets_are_never_shown(stores, monkeypatch):
    folder, roots = stores
    (folder / "t.csv").write_text("n\n1\n")
    signed = f"{roots['http']}/t.csv?sig=hush"
    assert rows(f"FROM '{signed}'") == [(1,)]
    assert "hush" not in str(rows(f"EXPLAIN VERBOSE FROM '{signed}'"))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "hush-hush")
    for sql in [
        f"FROM '{signed.replace('t.csv', 'no.csv')}'",
        f"SELECT x FROM '{signed}'",
        "FROM 's3://data/t.csv'",
        "COPY (SELECT 1) TO 's3://data/u.csv'",
    ]:
        with pytest.raises(bjoin.Error) as failure:
            rows(sql)
        assert "hush" not in str(failure.value)


class Plain(http.server.BaseHTTPRequestHandler):
    """Knows no ranges, and breaks off one file."""

    def do_GET(self):
        body = b"n\n" + b"1\n" * 1000
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if "cut" in self.path else body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def served(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_plain_server_and_a_dropped_connection(stores):
    with served(Plain) as root:
        assert rows(f"SELECT sum(n) FROM '{root}/whole.csv?sig=hush'") == [(1000,)]
        assert rows(f"SELECT sum(n) FROM '{root}/whole.csv'") == [(1000,)]
        with pytest.raises(bjoin.Error, match="cannot read .*cut.csv"):
            rows(f"FROM '{root}/cut.csv'")


def test_parquet_at_a_signed_url_is_read_by_ranges(stores, tmp_path):
    wide = "SELECT value AS n, md5(value::text) AS hash FROM range(300000)"
    bjoin.sql(f"COPY ({wide}) TO '{tmp_path}/t.parquet'")
    body, sent, path = (tmp_path / "t.parquet").read_bytes(), [], "/a%2Fb/t.parquet?sig=hush%3D"

    class Signed(Plain):
        """As a cloud's: only a GET of the very URL passes."""

        def do_GET(self):
            if self.path != path:
                return self.send_error(403)
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            sent.append(last + 1 - first)
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(body)}")
            self.send_header("Content-Length", str(sent[-1]))
            self.end_headers()
            self.wfile.write(body[first : last + 1])

    with served(Signed) as root:
        assert rows(f"SELECT sum(n) FROM '{root}{path}'") == [(299999 * 150000,)]
        assert sum(sent) < len(body) / 2
        assert "hush" not in str(rows(f"EXPLAIN VERBOSE FROM '{root}{path}'"))


def test_a_failed_upload_takes_back_the_files_of_a_folder(stores):
    kept = set()

    class Full(Plain):
        def do_PUT(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            kept.add(self.path)
            self.answer(403 if "part=9" in self.path else 201)

        def do_DELETE(self):
            kept.remove(self.path)
            self.answer(204)

        def answer(self, status):
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

    with served(Full) as root:
        copy = f"TO '{root}/out/' STORED AS CSV PARTITIONED BY (part)"
        bjoin.sql(f"COPY (SELECT 1 AS n, value AS part FROM range(3)) {copy}")
        before = set(kept)
        with pytest.raises(bjoin.Error, match="cannot write .*/out/"):
            bjoin.sql(f"COPY (SELECT 1 AS n, value AS part FROM range(10)) {copy}")
        assert (len(before), kept) == (3, before)


def test_flows_and_executors_reach_a_store(stores, tmp_path):
    def shell(*words):
        done = subprocess.run(
            [*COMMAND, *words, "-q", "--format", "csv"], capture_output=True, text=True, check=False
        )
        assert done.stderr == ""
        return done.stdout

    bjoin.sql("COPY (FROM range(9)) TO 'az://data/in.parquet'")
    (tmp_path / "flow.dfs").write_text("In filter(value > 5) ~> Out")
    shell(
        "flow",
        tmp_path / "flow.dfs",
        "--table",
        "In=az://data/in.parquet",
        "--sink",
        "Out=s3://data/out.parquet",
    )
    port = free_port()
    scheduler = f"127.0.0.1:{port}"
    with contextlib.ExitStack() as servers:
        servers.enter_context(serving([*COMMAND, "scheduler", "--port", str(port)], port))
        servers.enter_context(
            serving([*COMMAND, "executor", "--scheduler", scheduler], port, TMPDIR=str(tmp_path))
        )
        join = "SELECT count(*) n FROM 's3://data/out.parquet' a JOIN 'az://data/in.parquet' b ON a.value < b.value"
        assert shell("--cluster", scheduler, "-c", f"COPY ({join}) TO STDOUT") == "n\n3\n"


def test_two_buckets_with_the_same_keys_share_nothing(stores):
    session = bjoin.connect()
    for bucket, value in [("one", 1), ("two", 2)]:
        path = stores[0].parent / bucket / "t.parquet"
        path.parent.mkdir()
        bjoin.sql(f"SELECT {value} AS x").write(path)
        os.utime(path, (0, 0))
    both = "SELECT max(x) FROM 's3://one/t.parquet' UNION SELECT max(x) FROM 's3://two/t.parquet'"
    assert sorted(session.sql(both).to_polars().rows()) == [(1,), (2,)]


def test_a_part_of_a_table_with_a_log_is_refused(stores):
    for name in ["lake/d/_delta_log/0.json", "lake/d/k=1/a.parquet", "lake/a.csv"]:
        (stores[0] / name).parent.mkdir(parents=True, exist_ok=True)
        bjoin.sql("SELECT 1 AS x").write(stores[0] / name)
    for path in ["d/k=1/", "d/k=1/*.parquet"]:
        with pytest.raises(bjoin.Error, match="a Delta table"):
            rows(f"FROM 's3://data/lake/{path}'")
    assert rows("FROM 's3://data/lake/*.csv'") == [(1,)]
