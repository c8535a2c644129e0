//! The kinds of file, and the columns of those that have a standard.

use std::path::Path;

use datafusion::arrow::datatypes::DataType;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Csv,
    Tsv,
    Psv,
    /// Delimited, or one value a line.
    Text,
    Bed,
    Gtf,
    Gff,
    Vcf,
    Workbook,
    Json,
    #[cfg(feature = "shapes")]
    GeoJson,
    Parquet,
    Arrow,
}

impl Kind {
    pub const CHOICES: &str =
        "expected csv, tsv, txt, bed, gtf, gff, vcf, xlsx, json, geojson, parquet or arrow";

    pub fn named(extension: &str) -> Option<Self> {
        Some(match extension {
            "csv" => Self::Csv,
            "psv" => Self::Psv,
            "tsv" | "tab" => Self::Tsv,
            "txt" => Self::Text,
            "bed" => Self::Bed,
            "gtf" | "gff2" => Self::Gtf,
            "gff" | "gff3" => Self::Gff,
            "vcf" | "gvcf" => Self::Vcf,
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Workbook,
            "json" | "jsonl" | "ndjson" => Self::Json,
            #[cfg(feature = "shapes")]
            "geojson" | "geojsonl" | "geojsons" => Self::GeoJson,
            "parquet" | "pq" | "geoparquet" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }

    pub fn by_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
        let is_packing =
            |part: &&str| ["gz", "gzip", "bgz", "zst", "zstd", "bz2", "xz", "zip"].contains(part);
        Self::named(name.split_once('.')?.1.rsplit('.').find(|part| !is_packing(part))?)
    }

    pub fn by_content(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1', 0x15, ..] => Some(Self::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => Some(Self::Arrow),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(Self::Workbook),
            _ if start.starts_with(b"##fileformat=VCF") => Some(Self::Vcf),
            _ => None,
        }
    }

    /// For a file whose name says nothing.
    pub fn by_first_bytes(start: &[u8]) -> Self {
        match start.trim_ascii_start() {
            [b'{' | b'[', ..] => Self::Json,
            start if start.starts_with(b"##gff-version") => Self::Gff,
            _ => Self::Csv,
        }
    }

    pub fn standard(self) -> Option<&'static Standard> {
        STANDARDS.iter().find(|(kind, _)| *kind == self).map(|(_, standard)| standard)
    }
}

/// What a standard says that a column holds.
#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Text,
    /// At least this wide.
    Number(DataType),
    Anything,
}

/// Cells lie between tabs and have no quotes, `#` starts a comment, and `.` is a missing number.
pub struct Standard {
    pub name: &'static str,
    pub columns: &'static [(&'static str, Content)],
    /// How many of them every row has.
    pub required: usize,
    pub further_columns: Content,
}

const TEXT: Content = Content::Text;
const INTEGER: Content = Content::Number(DataType::Int64);
const FLOAT: Content = Content::Number(DataType::Float64);
const ANY: Content = Content::Anything;

#[rustfmt::skip]
static STANDARDS: [(Kind, Standard); 4] = [
    (Kind::Bed, Standard { name: "BED", required: 3, further_columns: ANY, columns: &[
        ("chrom", TEXT), ("start", INTEGER), ("end", INTEGER), ("name", TEXT), ("score", ANY),
        ("strand", TEXT), ("thick_start", ANY), ("thick_end", ANY), ("item_rgb", TEXT),
        ("block_count", ANY), ("block_sizes", TEXT), ("block_starts", TEXT),
    ]}),
    (Kind::Gtf, Standard { name: "GTF", required: 8, further_columns: TEXT, columns: &[
        ("seqname", TEXT), ("source", TEXT), ("feature", TEXT), ("start", INTEGER), ("end", INTEGER),
        ("score", FLOAT), ("strand", TEXT), ("frame", INTEGER), ("attribute", TEXT),
    ]}),
    (Kind::Gff, Standard { name: "GFF", required: 8, further_columns: TEXT, columns: &[
        ("seqid", TEXT), ("source", TEXT), ("type", TEXT), ("start", INTEGER), ("end", INTEGER),
        ("score", FLOAT), ("strand", TEXT), ("phase", INTEGER), ("attributes", TEXT),
    ]}),
    (Kind::Vcf, Standard { name: "VCF", required: 8, further_columns: TEXT, columns: &[
        ("chrom", TEXT), ("pos", INTEGER), ("id", TEXT), ("ref", TEXT), ("alt", TEXT),
        ("qual", FLOAT), ("filter", TEXT), ("info", TEXT), ("format", TEXT),
    ]}),
];

impl Standard {
    /// Of the column that has this place and name.
    pub fn content(&self, at: usize, name: &str) -> &Content {
        match self.columns.get(at) {
            Some((own, content)) if at < self.required || own.eq_ignore_ascii_case(name) => content,
            _ => &self.further_columns,
        }
    }

    /// The places of the columns that hold positions.
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        (0..self.required.min(5)).filter(|&at| self.columns[at].1 == INTEGER)
    }
}
