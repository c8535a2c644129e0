//! Random tables with every kind of key and every awkward value.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type, Int64Type, TimeUnit, UInt64Type};
use rand::prelude::*;

const AWKWARD_INTEGERS: [i64; 8] =
    [i64::MIN, i64::MIN + 3, i64::MAX, i64::MAX - 2, 1 << 53, (1 << 53) + 1, 1 << 32, -(1 << 31)];
const AWKWARD_FLOATS: [f64; 9] =
    [f64::NAN, -f64::NAN, 0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, 5e-324, 1e17];
const PIECES: [&str; 12] =
    ["a", "a", "b", "b", "ab", "A", "é", "É", "K", "k", "%", "a long common part "];
const PATTERN_PIECES: [&str; 11] = ["a", "b", "ab", "A", "é", "k", "%", "%", "_", "\\%", "\\"];
const REGEXES: [&str; 9] = ["", "^a", "b$", "a.b", "(ab)+", "é|k", "^$", "[A-Z]", "ab?a"];

struct Generator<'a> {
    random: &'a mut StdRng,
    rows: usize,
    spread: i64,
    null_share: f64,
    awkward_share: f64,
}

impl Generator<'_> {
    fn column<T>(&mut self, mut value: impl FnMut(&mut Self, usize) -> T) -> Vec<Option<T>> {
        (0..self.rows)
            .map(|row| (!self.random.random_bool(self.null_share)).then(|| value(self, row)))
            .collect()
    }

    fn small(&mut self) -> i64 {
        self.random.random_range(-self.spread / 4..=self.spread)
    }

    fn or_awkward<T: Copy>(&mut self, plain: T, awkward: &[T]) -> T {
        if self.random.random_bool(self.awkward_share) {
            *awkward.choose(self.random).unwrap()
        } else {
            plain
        }
    }

    fn integers(&mut self) -> Int64Array {
        self.column(|this, _| {
            let plain = this.small();
            this.or_awkward(plain, &AWKWARD_INTEGERS)
        })
        .into()
    }

    /// Mostly a little above `starts`; some are inverted and some are very long.
    fn ends(&mut self, starts: &Int64Array) -> Int64Array {
        self.column(|this, row| {
            let longest = if this.random.random_bool(0.05) { this.spread } else { 8 };
            let plain = starts.value(row).wrapping_add(this.random.random_range(-2..=longest));
            this.or_awkward(plain, &AWKWARD_INTEGERS)
        })
        .into()
    }

    fn floats(&mut self) -> ArrayRef {
        Arc::new(Float64Array::from(self.column(|this, _| {
            let plain = this.small() as f64 / 10.0;
            let plain = if plain == 0.0 && this.random.random() { -0.0 } else { plain };
            this.or_awkward(plain, &AWKWARD_FLOATS)
        })))
    }

    fn strings(&mut self, pieces: &[&str], most: usize) -> ArrayRef {
        Arc::new(StringArray::from(self.column(|this, _| {
            (0..this.random.random_range(0..=most))
                .map(|_| *pieces.choose(this.random).unwrap())
                .collect::<String>()
        })))
    }

    fn small_as(&mut self, through: DataType, data_type: DataType) -> ArrayRef {
        let small = Int64Array::from(self.column(|this, _| this.small()));
        cast(&cast(&small, &through).unwrap(), &data_type).unwrap()
    }

    /// With NULLs among both its keys and its values.
    fn dictionary(&mut self, values: ArrayRef) -> ArrayRef {
        let keys = self.column(|this, _| this.random.random_range(0..this.rows as i32));
        Arc::new(DictionaryArray::<Int32Type>::new(keys.into(), values))
    }
}

/// `id` numbers the rows, and `label` and `list` are payloads that follow from it.
pub fn random_table(random: &mut StdRng, rows: usize, spread: i64) -> RecordBatch {
    use DataType::*;
    let null_share = *[0.0, 0.05, 0.3].choose(random).unwrap();
    let awkward_share = *[0.0, 0.03, 0.3].choose(random).unwrap();
    let mut make = Generator { random, rows, spread, null_share, awkward_share };
    let converted = |column: ArrayRef, to| cast(&column, &to).unwrap();
    let clamped = |column: Int64Array| {
        column.unary::<_, Int32Type>(|value| value.clamp(i32::MIN.into(), i32::MAX.into()) as i32)
    };
    let (lo, texts, numbers) = (make.integers(), make.strings(&PIECES, 3), make.integers());
    let ids = 0..rows as i64;
    let columns: Vec<(&str, ArrayRef)> = vec![
        ("id", Arc::new(Int64Array::from_iter_values(ids.clone()))),
        (
            "label",
            Arc::new(StringArray::from_iter_values(ids.clone().map(|id| format!("row {id}")))),
        ),
        (
            "list",
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(
                ids.map(|id| Some([Some(id)])),
            )),
        ),
        ("k", Arc::new(Int64Array::from(make.column(|this, _| this.random.random_range(0..3))))),
        ("hi", Arc::new(make.ends(&lo))),
        ("lo", Arc::new(lo)),
        ("x", Arc::new(make.integers())),
        ("y", Arc::new(make.integers())),
        ("w", Arc::new(Int64Array::from(make.column(|this, _| this.random.random_range(-1..9))))),
        ("i32", Arc::new(clamped(make.integers()))),
        ("i8", make.small_as(Int64, Int8)),
        ("u64", Arc::new(make.integers().unary::<_, UInt64Type>(|value| value as u64))),
        ("f", make.floats()),
        ("g", make.floats()),
        ("f32", converted(make.floats(), Float32)),
        ("cents", converted(make.floats(), Decimal128(12, 2))),
        ("mills", converted(make.floats(), Decimal128(12, 3))),
        ("wide", converted(Arc::new(make.integers()), Decimal128(30, 5))),
        ("huge", converted(Arc::new(make.integers()), Decimal256(50, 5))),
        ("day", make.small_as(Int32, Date32)),
        ("clock", converted(make.small_as(UInt32, Int64), Time64(TimeUnit::Nanosecond))),
        ("ts", make.small_as(Int64, Timestamp(TimeUnit::Second, None))),
        (
            "zoned",
            converted(
                make.small_as(Int64, Timestamp(TimeUnit::Second, None)),
                Timestamp(TimeUnit::Millisecond, Some("+00:00".into())),
            ),
        ),
        ("span", make.small_as(Int64, Duration(TimeUnit::Second))),
        ("flag", Arc::new(BooleanArray::from(make.column(|this, _| this.random.random_bool(0.5))))),
        ("s", make.strings(&PIECES, 6)),
        ("t", converted(make.strings(&PIECES, 2), Utf8View)),
        ("large", converted(make.strings(&PIECES, 3), LargeUtf8)),
        ("bytes", converted(make.strings(&PIECES, 3), Binary)),
        ("pattern", make.strings(&PATTERN_PIECES, 4)),
        ("regex", make.strings(&REGEXES, 1)),
        ("coded", make.dictionary(texts)),
        ("coded_number", make.dictionary(Arc::new(numbers))),
    ];
    RecordBatch::try_from_iter_with_nullable(
        columns.into_iter().map(|(name, column)| (name, column, true)),
    )
    .unwrap()
}
