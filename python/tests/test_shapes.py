"""The spatial functions against Shapely, and GeoPandas frames and files."""

import random

import bjoin
import geopandas
import pyarrow
import pytest
import shapely

PREDICATES = "intersects contains within covers covered_by touches crosses overlaps equals disjoint"


def valid_shapes(count):
    """On a small grid, where edges and corners often coincide."""
    draw = random.Random(5)

    def points(count):
        return [(draw.randint(0, 6), draw.randint(0, 6)) for _ in range(count)]

    def polygon():
        hole = [(2, 2), (4, 2), (draw.randint(2, 4), 4)]
        framed = shapely.Polygon([(1, 0), (6, 1), (5, 6), (0, 5)], [hole])
        return draw.choice([shapely.Polygon(points(3)), shapely.Polygon(points(5)), framed])

    makers = [
        lambda: shapely.Point(points(1)),
        lambda: shapely.MultiPoint(points(2)),
        lambda: shapely.LineString(points(draw.randint(2, 4))),
        lambda: shapely.MultiLineString([points(2), points(2)]),
        polygon,
        lambda: shapely.MultiPolygon([polygon(), polygon()]),
    ]
    shapes = [shapely.Point(), shapely.Polygon()]
    while len(shapes) < count:
        shape = draw.choice(makers)()
        shapes += [shape] * (shape.is_valid and shape.is_simple)
    return shapes


SHAPES = valid_shapes(120)
TABLE = pyarrow.table({"id": range(len(SHAPES)), "g": shapely.to_wkb(SHAPES).tolist()})
PAIRS = [(i, j) for i in range(len(SHAPES)) for j in range(len(SHAPES))]


@pytest.mark.parametrize("name", PREDICATES.split())
def test_a_predicate_agrees_with_shapely(name):
    sql = f"SELECT a.id i, b.id j FROM t a JOIN t b ON ST_{name.replace('_', '')}(a.g, b.g)"
    found = [(row["i"], row["j"]) for row in bjoin.sql(sql, t=TABLE).to_arrow().to_pylist()]
    holds = getattr(shapely, name)
    assert sorted(found) == [(i, j) for i, j in PAIRS if holds(SHAPES[i], SHAPES[j])]


def test_distances_agree_with_shapely():
    sql = "SELECT ST_Distance(a.g, b.g) d FROM t a, t b ORDER BY a.id, b.id"
    found = bjoin.sql(sql, t=TABLE).to_arrow()["d"].fill_null(float("nan")).to_pylist()
    expected = [shapely.distance(SHAPES[i], SHAPES[j]) for i, j in PAIRS]
    assert found == pytest.approx(expected, abs=1e-14, nan_ok=True)


def test_a_geopandas_frame_and_its_file_go_in_and_come_back(tmp_path):
    zones = geopandas.GeoDataFrame(
        {"name": ["low", "none"]}, geometry=[shapely.box(0, 0, 2, 2), None], crs="EPSG:3857"
    )
    zones.to_parquet(tmp_path / "zones.parquet")
    for table in [zones, str(tmp_path / "zones.parquet")]:
        result = bjoin.sql("FROM zones WHERE ST_Contains(geometry, ST_Point(1, 1))", zones=table)
        assert "POLYGON((2 0,2 2,0 2,0 0,2 0))" in repr(result)
        assert pyarrow.table(result).schema.field("geometry").metadata[b"ARROW:extension:name"]
        assert shapely.from_wkb(result.to_arrow()["geometry"][0].as_py()) == zones.geometry[0]


def test_different_coordinate_systems_are_warned_of():
    points = geopandas.GeoDataFrame(geometry=[shapely.Point(1, 1)], crs="EPSG:4326")
    with pytest.warns(Warning, match="EPSG:3857, EPSG:4326"):
        bjoin.join(points, points.to_crs(3857), "ST_Equals(a.geometry, b.geometry)").to_arrow()
