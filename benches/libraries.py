"""The jobs that a library does best through its own interface.

Each takes its tables as Polars frames by name, and converts them to what the library reads.
Only the function that it returns is timed.
"""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy
import polars

Timed = Callable[[], tuple[Any, ...]]
Frame: TypeAlias = polars.DataFrame


def pair_totals(left: Frame, rows: Any, right: Frame, partners: Any) -> tuple[Any, ...]:
    return len(rows), left["id"].to_numpy()[rows].sum(), right["id"].to_numpy()[partners].sum()


def as_of(trades: Frame, quotes: Frame, direction: Any, total: polars.Expr) -> Timed:
    query = (
        trades.lazy()
        .sort("t")
        .join_asof(
            quotes.lazy().select("sym", quoted="t").sort("quoted"),
            left_on="t",
            right_on="quoted",
            by="sym",
            strategy=direction,
            check_sortedness=False,
        )
        .select(n=polars.len(), x=polars.sum("id"), y=total.sum())
    )
    return lambda: query.collect().row(0)


def latest_quotes(trades: Frame, quotes: Frame) -> Timed:
    return as_of(trades, quotes, "backward", polars.col("quoted"))


def nearest_quotes(trades: Frame, quotes: Frame) -> Timed:
    return as_of(trades, quotes, "nearest", (polars.col("quoted") - polars.col("t")).abs())


def genomic(operation: str, sides: list[Any], *summed: str) -> Timed:
    import polars_bio

    polars_bio.set_option("datafusion.execution.target_partitions", str(os.cpu_count()))
    narrow = {"start": polars.Int32, "end": polars.Int32}
    sides = [side.rename({"lo": "start", "hi": "end"}).cast(narrow) for side in sides]
    for side in sides:
        side.config_meta.set(coordinate_system_zero_based=True)

    def timed() -> tuple[Any, ...]:
        result = getattr(polars_bio, operation)(*sides, output_type="polars.DataFrame")
        return result.height, *(result[name].sum() for name in summed)

    return timed


def overlaps_by_chromosome(spans_a: Frame, spans_b: Frame) -> Timed:
    return genomic("overlap", [spans_a, spans_b], "id_1", "id_2")


def overlaps(**sides: Frame) -> Timed:
    one = polars.lit("chr1")
    return overlaps_by_chromosome(
        **{name: it.with_columns(chrom=one) for name, it in sides.items()}
    )


def overlap_counts(peaks: Frame, regions: Frame) -> Timed:
    return genomic("count_overlaps", [peaks, regions], "id", "count")


def nearest_intervals(peaks: Frame, genes: Frame) -> Timed:
    return genomic("nearest", [peaks, genes], "id_1", "distance")


def closer_than(limit: float, left: Frame, right: Frame, *axes: polars.Expr) -> Timed:
    from scipy.spatial import KDTree

    def timed() -> tuple[Any, ...]:
        # A tree that is used once repays no balancing.
        one, other = (
            KDTree(
                side.select(axes).to_numpy(order="c"), 16, compact_nodes=False, balanced_tree=False
            )
            for side in (left, right)
        )
        found = one.sparse_distance_matrix(other, limit, output_type="ndarray")
        is_inside = found["v"] < limit
        return pair_totals(left, found["i"][is_inside], right, found["j"][is_inside])

    return timed


def points_within(points: Frame, boxes: Frame) -> Timed:
    return closer_than(5, points, boxes, polars.col("x"), polars.col("y"))


def points_on_the_globe(fixes: Frame, stations: Frame) -> Timed:
    north, east = polars.col("lat").radians(), polars.col("lon").radians()
    x, y = (north.cos() * east.cos()).alias("x"), (north.cos() * east.sin()).alias("y")
    return closer_than(2 * numpy.sin(5 / 6371), fixes, stations, x, y, north.sin())


def nearest_points(homes: Frame, stores: Frame) -> Timed:
    from scipy.spatial import KDTree

    def timed() -> tuple[Any, ...]:
        tree = KDTree(stores.select("x", "y").to_numpy(order="c"), 16)
        lengths = tree.query(homes.select("x", "y").to_numpy(order="c"), 3, workers=-1)[0]
        squares = numpy.square(lengths).round().astype(int)
        return squares.size, homes["id"].sum() * 3, squares.sum()

    return timed


def edit_matrix(left: Frame, right: Frame, most: int | None = None) -> Callable[[], Any]:
    from rapidfuzz.distance.Levenshtein import distance
    from rapidfuzz.process import cdist

    names = left["name"].to_list(), right["name"].to_list()
    return lambda: cdist(*names, scorer=distance, score_cutoff=most, dtype=numpy.uint8, workers=-1)


def close_spellings(typed: Frame, people: Frame) -> Timed:
    edits = edit_matrix(typed, people, most=2)

    def timed() -> tuple[Any, ...]:
        rows, partners = numpy.nonzero(edits() < 3)
        return pair_totals(typed, rows, people, partners)

    return timed


def best_spellings(entries: Frame, register: Frame) -> Timed:
    edits = edit_matrix(entries, register)
    return lambda: (entries.height, entries["id"].sum(), numpy.min(edits(), axis=1).sum())


def keywords(posts: Frame, keywords: Frame) -> Timed:
    import ahocorasick_rs

    bodies, terms = posts["body"].to_list(), keywords["term"].to_list()

    def timed() -> tuple[Any, ...]:
        automaton, rows, partners = ahocorasick_rs.AhoCorasick(terms), [], []
        for row, body in enumerate(bodies):
            if matches := automaton.find_matches_as_indexes(body, overlapping=True):
                for term in {term for term, _, _ in matches}:
                    rows.append(row)
                    partners.append(term)
        return pair_totals(posts, rows, keywords, partners)

    return timed
