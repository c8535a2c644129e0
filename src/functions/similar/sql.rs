//! The SQL functions for comparing text and hashes.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    Array, ArrayRef, Float32Array, Float64Array, Int8Array, StringViewArray, downcast_integer_array,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ScalarUDF, Signature, Volatility};

use super::measures::{Measure, Pattern, token_set_ratio};
use super::trigrams;
use crate::functions::computed::function;
use crate::kernels::strings;

fn of_texts(count: usize) -> Signature {
    Signature::string(count, Volatility::Immutable)
}

pub(crate) static JARO_WINKLER: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let description = "The Jaro similarity from 0 to 1, with a bonus for equal first characters.";
    measured(Measure::JaroWinkler, "jaro_winkler_similarity(a, b)", description)
});

pub(super) static MEASURES: LazyLock<[(Measure, Arc<ScalarUDF>); 5]> = LazyLock::new(|| {
    let named = |measure, usage, description| (measure, measured(measure, usage, description));
    [
        (Measure::JaroWinkler, Arc::clone(&JARO_WINKLER)),
        named(Measure::Jaro, "jaro_similarity(a, b)", "The Jaro similarity, from 0 to 1."),
        named(
            Measure::Damerau,
            "damerau_levenshtein(a, b)",
            "The fewest insertions, deletions, replacements and swaps of adjacent characters.",
        ),
        named(
            Measure::Ratio,
            "ratio(a, b)",
            "The percentage of characters that are in a longest common subsequence.",
        ),
        named(
            Measure::TokenSortRatio,
            "token_sort_ratio(a, b)",
            "The ratio of two texts once their words are sorted.",
        ),
    ]
});

pub(super) static SIMILARITY: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let description = "The share of trigrams that two texts have in common, from 0 to 1.";
    function("similarity(a, b)", description, of_texts(2), DataType::Float32, similarity)
});

pub(super) static BIT_COUNT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    use DataType::*;
    let integers = vec![Int8, UInt8, Int16, UInt16, Int32, UInt32, Int64, UInt64];
    let signature = Signature::uniform(1, integers, Volatility::Immutable);
    function("bit_count(n)", "The number of bits that are set.", signature, Int8, |arguments| {
        let counts = bits(&arguments[0])?.into_iter().map(|bits| bits.count_ones() as i8);
        Ok(Arc::new(Int8Array::new(counts.collect(), arguments[0].logical_nulls())))
    })
});

pub(super) fn all() -> Vec<Arc<ScalarUDF>> {
    let description =
        "A ratio from 0 to 100 that ignores repeated words, and extra ones on one side.";
    let of_sets = function(
        "token_set_ratio(a, b)",
        description,
        of_texts(2),
        DataType::Float64,
        |arguments| {
            Ok(Arc::new(Float64Array::from(pairwise(arguments, |one, _, other| {
                token_set_ratio(one, other)
            })?)))
        },
    );
    let others = [
        Arc::clone(&SIMILARITY),
        Arc::clone(&BIT_COUNT),
        of_sets,
        mapped("soundex(text)", "The American Soundex code of a name.", soundex),
        #[cfg(feature = "accents")]
        mapped("strip_accents(text)", "The text without combining marks.", strip_accents),
    ];
    MEASURES.iter().map(|(_, function)| Arc::clone(function)).chain(others).collect()
}

/// Applies a symmetric function, and tells it whether its first text is new. In a nested loop one
/// argument repeats, so that one comes first and is prepared only once.
fn pairwise<T>(
    arguments: &[ArrayRef],
    mut score: impl FnMut(&str, bool, &str) -> T,
) -> Result<Vec<Option<T>>> {
    let (mut first, mut second) = (strings(&arguments[..1])?, strings(&arguments[1..])?);
    if second.len() > 1 && second.value(0) == second.value(1) {
        std::mem::swap(&mut first, &mut second);
    }
    let mut previous = None;
    let scores = first.iter().zip(&second).map(|(one, other)| {
        let (one, other) = (one?, other?);
        Some(score(one, previous.replace(one) != Some(one), other))
    });
    Ok(scores.collect())
}

fn measured(measure: Measure, usage: &str, description: &str) -> Arc<ScalarUDF> {
    let is_distance = measure == Measure::Damerau;
    let returns = if is_distance { DataType::Int64 } else { DataType::Float64 };
    function(usage, description, of_texts(2), returns.clone(), move |arguments| {
        let (mut pattern, mut chars) = (Pattern::default(), vec![]);
        let scores = pairwise(arguments, |one, is_new, other| {
            if is_new {
                pattern.set(&measure.prepared(one));
            }
            chars.clear();
            chars.extend(measure.prepared(other).chars());
            measure.score(&pattern, &chars).abs()
        })?;
        Ok(cast(&Float64Array::from(scores), &returns)?)
    })
}

fn similarity(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let (mut first, mut second) = (vec![], vec![]);
    let scores = pairwise(arguments, |one, is_new, other| {
        if is_new {
            trigrams::collect(one, &mut first);
        }
        trigrams::collect(other, &mut second);
        trigrams::similarity(&first, &second)
    })?;
    Ok(Arc::new(Float32Array::from(scores)))
}

/// The bits of each integer, without extending its sign. Those of a NULL are arbitrary.
pub(super) fn bits(integers: &ArrayRef) -> Result<Vec<u64>> {
    let plain = integers.as_ref();
    let mask = u64::MAX >> (64 - 8 * plain.data_type().primitive_width().unwrap_or(8).min(8));
    downcast_integer_array! {
        plain => Ok(plain.values().iter().map(|&value| i128::from(value) as u64 & mask).collect()),
        other => exec_err!("bit_count takes an integer, and not {other}"),
    }
}

fn mapped(usage: &str, description: &str, change: fn(&str) -> String) -> Arc<ScalarUDF> {
    function(usage, description, of_texts(1), DataType::Utf8View, move |arguments| {
        let texts = strings(arguments)?;
        Ok(Arc::new(StringViewArray::from_iter(texts.iter().map(|text| text.map(change)))))
    })
}

/// American Soundex. A string that does not start with a letter stays as it is, as in Spark.
pub(crate) fn soundex(text: &str) -> String {
    const GROUPS: [&str; 6] = ["BFPV", "CGJKQSXZ", "DT", "L", "MN", "R"];
    let digit = |letter| {
        GROUPS.iter().zip('1'..).find(|(group, _)| group.contains(letter)).map(|(_, digit)| digit)
    };
    let mut letters = text.chars().map(|letter| letter.to_ascii_uppercase());
    let Some(first) = letters.next().filter(char::is_ascii_alphabetic) else { return text.into() };
    let (mut code, mut previous) = (String::from(first), digit(first));
    for next in letters.filter(|letter| !matches!(letter, 'H' | 'W')).map(digit) {
        code.extend(next.filter(|_| next != previous));
        previous = next;
    }
    format!("{code:0<4.4}")
}

/// Decomposes the text, drops every mark, and composes what is left.
#[cfg(feature = "accents")]
fn strip_accents(text: &str) -> String {
    use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
    use icu_properties::CodePointMapData;
    use icu_properties::props::{GeneralCategory, GeneralCategoryGroup};

    if text.is_ascii() {
        return text.into();
    }
    let categories = CodePointMapData::<GeneralCategory>::new();
    let decomposed = DecomposingNormalizerBorrowed::new_nfd();
    let kept = decomposed
        .normalize_iter(text.chars())
        .filter(|&own| !GeneralCategoryGroup::Mark.contains(categories.get(own)));
    ComposingNormalizerBorrowed::new_nfc().normalize_iter(kept).collect()
}
