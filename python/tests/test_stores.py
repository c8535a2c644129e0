import contextlib
import http.server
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


def test_a_plain_server_and_a_dropped_connection(stores):
    with http.server.HTTPServer(("127.0.0.1", 0), Plain) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        assert rows(f"SELECT sum(n) FROM '{root}/whole.csv'") == [(1000,)]
        with pytest.raises(bjoin.Error, match="cannot read .*cut.csv"):
            rows(f"FROM '{root}/cut.csv'")
        server.shutdown()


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
