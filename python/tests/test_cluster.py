"""A session on a cluster whose servers run on loopback, with the manual's certificates."""

import contextlib
import pathlib
import subprocess
import sys

import bjoin
import pyarrow as pa
import pytest
from conftest import free_port, serving

MANUAL = pathlib.Path(__file__).parents[2] / "docs" / "cluster.md"
JOIN = "SELECT ip, lo FROM hits JOIN nets ON ip BETWEEN lo AND hi ORDER BY ip"
TABLES = {"hits": pa.table({"ip": [5, 17, 99]}), "nets": pa.table({"lo": [0, 10], "hi": [9, 19]})}

# A warning would say that the client has run the query itself.
pytestmark = pytest.mark.filterwarnings("error::bjoin.Warning")


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    commands = MANUAL.read_text().split("\n## TLS\n")[1].split("```sh\n")[1].split("```")[0]
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True, capture_output=True)
    names = {"tls_cert": "client.pem", "tls_key": "client.key", "tls_ca": "ca.pem"}
    return {keyword: folder / name for keyword, name in names.items()}


@contextlib.contextmanager
def cluster(tls):
    flags = [f"--{keyword.replace('_', '-')}={path}" for keyword, path in tls.items()]
    program, port = [sys.executable, "-m", "bjoin"], free_port()
    address = f"127.0.0.1:{port}"
    with serving([*program, "scheduler", "--port", str(port), *flags], port):
        # The port that is waited for is the scheduler's, since a job waits for its executor.
        executor = [*program, "executor", "--scheduler", address, *flags]
        with serving(executor, port):
            yield address


@pytest.mark.parametrize("is_secure", [False, True])
def test_queries_and_flows_run_on_the_cluster(tls, is_secure):
    tls = tls if is_secure else {}
    with cluster(tls) as address:
        session = bjoin.connect(cluster=address, **tls)
        result = session.sql(JOIN, **TABLES)
        assert result.to_arrow().to_pydict() == {"ip": [5, 17], "lo": [0, 10]}
        assert "Stage 1" in result.explain()
        assert "candidates=" in result.explain(analyze=True)
        flow = session.flow(
            """source() ~> hits
            source() ~> nets
            hits, nets join(ip >= lo && ip <= hi, joinType: 'inner') ~> Found
            Found derive(text = toString(ip, '000')) ~> Out"""
        )
        assert sorted(flow.stream("Out").to_arrow()["text"].to_pylist()) == ["005", "017"]


def test_a_client_without_a_certificate_is_told_why(tls):
    with cluster(tls) as address, pytest.raises(bjoin.Error, match="only TLS.*tls_cert"):
        bjoin.connect(cluster=address)


def test_bad_arguments_are_named(tls):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(bjoin.Error, match="are for a cluster"):
        bjoin.connect(**tls)
    with pytest.raises(bjoin.Error, match="needs all of tls_cert, tls_key and tls_ca"):
        bjoin.connect(cluster=address, tls_ca=tls["tls_ca"])
    with pytest.raises(bjoin.Error, match="cannot reach a scheduler"):
        bjoin.connect(cluster=address)
