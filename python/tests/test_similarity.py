import itertools
import random

import bjoin
import polars as pl
import pytest
from rapidfuzz import distance, fuzz

WORDS = ["ann", "anna", "Nan", "martha", "marhta", "é", "жанна", "東京", "😀", "", "\t", "long" * 9]
SCORERS = {
    "jaro_similarity": (distance.Jaro.similarity, 0.8),
    "jaro_winkler_similarity": (distance.JaroWinkler.similarity, 0.85),
    "damerau_levenshtein": (distance.DamerauLevenshtein.distance, 3),
    "ratio": (fuzz.ratio, 60),
    "token_sort_ratio": (fuzz.token_sort_ratio, 75),
    "token_set_ratio": (fuzz.token_set_ratio, 80),
}


def texts(seed, count):
    chance = random.Random(seed)
    return [" ".join(chance.choices(WORDS, k=chance.randint(1, 5))) for _ in range(count)]


# Only one side has the empty string. For two, RapidFuzz's Jaro similarity is 1, and DuckDB's is 0.
LEFT, RIGHT = [*texts(1, 80), ""], [text for text in texts(2, 120) if text]
TABLES = {
    "a": pl.DataFrame({"i": range(len(LEFT)), "s": LEFT}),
    "b": pl.DataFrame({"j": range(len(RIGHT)), "s": RIGHT}),
}


def rows(sql):
    return sorted(bjoin.sql(sql, **TABLES).to_polars().rows())


@pytest.mark.parametrize("name", SCORERS)
def test_scores_are_those_of_rapidfuzz(name):
    found = [score for _, _, score in rows(f"SELECT i, j, {name}(a.s, b.s) FROM a, b")]
    expected = itertools.starmap(SCORERS[name][0], itertools.product(LEFT, RIGHT))
    assert found == pytest.approx(list(expected), rel=1e-14)


@pytest.mark.parametrize("name", SCORERS)
def test_a_threshold_finds_the_pairs_of_rapidfuzz(name):
    scorer, threshold = SCORERS[name]
    sign, test = (-1, "<=") if name == "damerau_levenshtein" else (1, ">=")
    pairs = itertools.product(enumerate(LEFT), enumerate(RIGHT))
    expected = [(i, j) for (i, a), (j, b) in pairs if sign * scorer(a, b) >= sign * threshold]
    assert expected
    assert rows(f"SELECT i, j FROM a JOIN b ON {name}(a.s, b.s) {test} {threshold}") == expected


def test_the_best_match_is_that_of_rapidfuzz():
    score = "token_sort_ratio(a.s, b.s)"
    found = rows(f"SELECT i, {score} FROM a JOIN b NEAREST BY SIMILARITY {score}")
    best = [max(fuzz.token_sort_ratio(a, b) for b in RIGHT) for a in LEFT]
    assert found == list(enumerate(best))
