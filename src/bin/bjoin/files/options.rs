//! `--read [TABLE.]OPTION=VALUE`, which settles what would be guessed.

use datafusion::arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use encoding_rs::Encoding;

use super::grid::Notation;
use super::location::Kind;

pub const READ_HELP: &str = "\
Says how to read a table, or without TABLE every file. For FROM 'file', TABLE is the path.

format=csv|tsv|txt|bed|xlsx|json|parquet|arrow
encoding=utf-8|utf-16le|windows-1252|...
delimiter=CHARACTER|tab|space|none
quote=CHARACTER|none
sheet=NAME
skip=N              lines above the header
header=N            header rows, of which the first has the names; also true or false
footer=N            rows to leave out at the end
columns=NAME,...    names for the columns
types=NAME:TYPE,... text, integer, float, boolean, date or timestamp
decimal=point|comma
dates=dmy|mdy
null=TEXT           a cell that stands for NULL; may be repeated
trim=true|false     whether spaces around text are dropped";

#[derive(Clone, Debug)]
pub struct ReadOption {
    pub table: Option<String>,
    key: String,
    value: String,
}

impl ReadOption {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or("expected [TABLE.]OPTION=VALUE")?;
        let (table, key) = name.rsplit_once('.').map_or((None, name), |(a, b)| (Some(a.into()), b));
        let option = Self { table, key: key.to_ascii_lowercase(), value: value.into() };
        ReadOptions::default().set(&option)?;
        Ok(option)
    }
}

#[derive(Debug, Default)]
pub enum Purpose {
    /// Headers become lower case, as SQL's unquoted names are.
    #[default]
    Sql,
    /// Headers and text stay as written, and the flow converts the columns that it declares.
    Flow(Option<SchemaRef>),
}

/// `None` leaves a choice to the reader.
#[derive(Debug, Default)]
pub(super) struct ReadOptions {
    pub table: String,
    pub purpose: Purpose,
    pub format: Option<Kind>,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<Option<char>>,
    pub quote: Option<Option<char>>,
    pub sheet: Option<String>,
    pub skip: Option<usize>,
    pub header: Option<usize>,
    pub footer: Option<usize>,
    pub columns: Option<Vec<String>>,
    pub types: Vec<(String, DataType)>,
    pub decimal: Option<Notation>,
    pub dates: Option<Notation>,
    pub nulls: Vec<String>,
    pub trim: Option<bool>,
}

impl ReadOptions {
    pub fn of(table: &str, given: &[ReadOption], purpose: Purpose) -> Self {
        let mut options = Self { table: table.into(), purpose, ..Self::default() };
        let is_own =
            |name: &Option<String>| name.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(table));
        let general = given.iter().filter(|option| option.table.is_none());
        for option in general.chain(given.iter().filter(|option| is_own(&option.table))) {
            // `ReadOption::parse` has checked it.
            _ = options.set(option);
        }
        options
    }

    /// The flag to suggest in a message.
    pub fn flag(&self, setting: &str) -> String {
        let argument = format!("{}.{setting}", self.table);
        match argument.contains(|c: char| c.is_whitespace() || "*?[]()<>|&;#$".contains(c)) {
            true => format!("--read '{argument}'"),
            false => format!("--read {argument}"),
        }
    }

    fn set(&mut self, ReadOption { key, value, .. }: &ReadOption) -> Result<(), String> {
        let word = value.to_ascii_lowercase();
        let count = || value.parse().map_err(|_| format!("{key} takes a number of rows"));
        match (key.as_str(), word.as_str()) {
            ("format", _) => self.format = Some(Kind::named(&word).ok_or(Kind::CHOICES)?),
            ("encoding", _) => {
                let encoding = Encoding::for_label_no_replacement(value.as_bytes());
                self.encoding = Some(encoding.ok_or("expected an encoding, such as windows-1252")?);
            }
            ("delimiter", _) => self.delimiter = Some(character(value)?),
            ("quote", _) => self.quote = Some(character(value)?),
            ("sheet", _) => self.sheet = Some(value.clone()),
            ("skip", _) => self.skip = Some(count()?),
            ("header", "true" | "false") => self.header = Some(usize::from(word == "true")),
            ("header", _) => self.header = Some(count()?),
            ("footer", _) => self.footer = Some(count()?),
            ("columns", _) => self.columns = Some(value.split(',').map(String::from).collect()),
            ("types", _) => {
                for column in value.split(',') {
                    self.types.push(typed_column(column)?);
                }
            }
            ("decimal", "point" | ".") => self.decimal = Some(Notation::DecimalPoint),
            ("decimal", "comma" | ",") => self.decimal = Some(Notation::DecimalComma),
            ("decimal", _) => return Err("decimal takes point or comma".into()),
            ("dates", "dmy") => self.dates = Some(Notation::DayFirst),
            ("dates", "mdy") => self.dates = Some(Notation::MonthFirst),
            ("dates", _) => return Err("dates takes dmy or mdy".into()),
            ("null", _) => self.nulls.push(value.clone()),
            ("trim", _) => self.trim = Some(word.parse().map_err(|_| "trim takes true or false")?),
            _ => return Err(format!("there is no option '{key}'")),
        }
        Ok(())
    }
}

fn character(value: &str) -> Result<Option<char>, &'static str> {
    match value {
        "none" => Ok(None),
        "tab" | "\\t" => Ok(Some('\t')),
        "space" => Ok(Some(' ')),
        _ => value.parse().map(Some).map_err(|_| "expected one character, tab, space or none"),
    }
}

fn typed_column(text: &str) -> Result<(String, DataType), &'static str> {
    let (name, wanted) = text.rsplit_once(':').ok_or("types takes NAME:TYPE,...")?;
    let data_type = match wanted.trim().to_ascii_lowercase().as_str() {
        "text" => DataType::Utf8,
        "integer" => DataType::Int64,
        "float" => DataType::Float64,
        "boolean" => DataType::Boolean,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, None),
        _ => return Err("a type is text, integer, float, boolean, date or timestamp"),
    };
    Ok((name.into(), data_type))
}
