//! The rows that all tables of a query are drawn from, and the ways in which a table is stored.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, DictionaryArray, Int32Array, Int64Array, RecordBatch, UInt32Array,
};
use datafusion::arrow::compute::{
    SortOptions, cast, concat_batches, sort_to_indices, take_record_batch,
};
use datafusion::arrow::datatypes::{DataType, Int64Type, IntervalUnit, TimeUnit};
use datafusion::datasource::MemTable;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::*;
use rand::prelude::*;

use super::data::random_table;

pub const POOL_ROWS: usize = 400;

/// The columns of [`random_table`], and some of the remaining key types.
pub fn pool(random: &mut StdRng) -> RecordBatch {
    use DataType::*;
    let spread = *[4, 40, 40, 400, 4000].choose(random).unwrap();
    let base = random_table(random, POOL_ROWS, spread);
    let converted = |name: &str, types: &[DataType]| {
        types.iter().fold(Arc::clone(&base[name]), |column, to| cast(&column, to).unwrap())
    };
    let scaled = |name: &str, factor: i64, to: DataType| {
        let numbers = cast(&base[name], &Int64).unwrap();
        let numbers = numbers.as_primitive::<Int64Type>();
        cast(&numbers.unary::<_, Int64Type>(|value| value.wrapping_mul(factor)), &to).unwrap()
    };
    let keys = Int32Array::from_iter_values(0..POOL_ROWS as i32);
    let more: Vec<(&str, ArrayRef)> = vec![
        ("u8", converted("w", &[UInt8])),
        ("i16", converted("x", &[Int16])),
        ("u32", converted("y", &[UInt32])),
        ("f16", converted("f", &[Float16])),
        ("h32", converted("g", &[Float32])),
        ("d32", converted("cents", &[Decimal32(8, 2)])),
        ("d64", converted("mills", &[Decimal64(15, 3)])),
        ("day64", converted("day", &[Date64])),
        ("time32", converted("w", &[UInt8, Int32, Time32(TimeUnit::Second)])),
        ("months", converted("w", &[Int32, Interval(IntervalUnit::YearMonth)])),
        ("gap", converted("span", &[Interval(IntervalUnit::MonthDayNano)])),
        // These times lie up to a century and a half apart.
        ("era", scaled("w", 500_000_000_250_000, Timestamp(TimeUnit::Microsecond, None))),
        ("sparse", scaled("y", 1_000_003, Int64)),
        ("digits", converted("i8", &[Utf8])),
        ("blob", converted("bytes", &[BinaryView])),
        ("coded_float", Arc::new(DictionaryArray::new(keys, Arc::clone(&base["f"])))),
    ];
    let schema = base.schema();
    let names = schema.fields().iter().map(|field| field.name().as_str());
    let columns = names.zip(base.columns().iter().cloned()).chain(more);
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true)))
        .unwrap()
}

pub fn draw(random: &mut StdRng, pool: &RecordBatch, rows: usize) -> RecordBatch {
    let places = (0..rows).map(|_| random.random_range(0..POOL_ROWS as u32));
    take_record_batch(pool, &UInt32Array::from_iter_values(places)).unwrap()
}

pub struct Table {
    pub name: String,
    pub rows: usize,
    /// The rows are in the order of this column and then of `id`.
    pub sorted_by: &'static str,
}

impl Table {
    /// The first column of `pool` is `id`, which gets the numbers of the rows.
    fn rows(&self, random: &mut StdRng, pool: &RecordBatch) -> RecordBatch {
        let drawn = draw(random, pool, self.rows);
        let key = drawn.column_by_name(self.sorted_by).unwrap_or(drawn.column(0));
        let order = sort_to_indices(key, Some(SortOptions::new(false, false)), None).unwrap();
        let (schema, mut columns, _) = take_record_batch(&drawn, &order).unwrap().into_parts();
        columns[0] = Arc::new(Int64Array::from_iter_values(0..self.rows as i64));
        RecordBatch::try_new(schema, columns).unwrap()
    }

    /// Registers the table in `own`, and the same rows as one batch in `reference`.
    pub async fn register(
        &self,
        random: &mut StdRng,
        pool: &RecordBatch,
        folder: Option<&Path>,
        [own, reference]: [&SessionContext; 2],
    ) {
        let mut rows = self.rows(random, pool);
        let path = folder.map(|folder| folder.join(format!("{}.parquet", self.name)));
        match path.filter(|path| write_parquet(random, &rows, path).is_some()) {
            Some(path) => {
                let (path, mut options) = (path.to_str().unwrap(), ParquetReadOptions::default());
                // Parquet changes some types, so the brute force gets what the file gives.
                let stored = reference.read_parquet(path, options.clone()).await.unwrap();
                let schema = Arc::clone(stored.schema().inner());
                rows = concat_batches(&schema, &stored.collect().await.unwrap()).unwrap();
                if schema.index_of(self.sorted_by).is_ok() && random.random_bool(0.7) {
                    let mut order = vec![self.sorted_by, "id"];
                    order.dedup();
                    let order = order.into_iter().map(|name| col(name).sort(true, false));
                    options = options.file_sort_order(vec![order.collect()]);
                }
                own.register_parquet(&self.name, path, options).await.unwrap();
            }
            None => {
                let mut partitions = vec![vec![]; random.random_range(1..=3)];
                let step = self.rows / random.random_range(1..=5) + 1;
                for start in (0..self.rows).step_by(step) {
                    let batch = rows.slice(start, step.min(self.rows - start));
                    partitions.choose_mut(random).unwrap().push(batch);
                }
                let table = MemTable::try_new(rows.schema(), partitions).unwrap();
                own.register_table(&self.name, Arc::new(table)).unwrap();
            }
        }
        reference.register_batch(&self.name, rows).unwrap();
    }
}

/// `None` if Parquet cannot hold one of the types.
fn write_parquet(random: &mut StdRng, rows: &RecordBatch, path: &Path) -> Option<()> {
    let is_storable = |column: &ArrayRef| !matches!(column.data_type(), DataType::Interval(_));
    rows.columns().iter().all(is_storable).then_some(())?;
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(rows.num_rows() / random.random_range(1..12) + 1))
        .set_bloom_filter_enabled(random.random_bool(0.7))
        .set_bloom_filter_max_ndv(1000)
        .build();
    let file = File::create(path).unwrap();
    let mut writer = ArrowWriter::try_new(file, rows.schema(), Some(properties)).ok()?;
    writer.write(rows).ok()?;
    writer.close().ok().map(drop)
}
