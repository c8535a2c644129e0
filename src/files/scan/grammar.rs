//! The lines that DataFusion's reader and ours take for the same rows.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use regex_automata::meta::Regex;
use regex_syntax::escape;

use super::line_matcher::LineMatcher;
use crate::files::types::grid::Grid;
use crate::files::types::reading::Reading;
use crate::files::values::notation::Notation;

const ANY_CENTURY: &str = "[0-9]{2}";
const NANOSECOND_CENTURY: &str = "(?:1[7-9]|2[01])";
const HOUR_AND_MINUTE: &str = "(?:[01][0-9]|2[0-3]):[0-5][0-9]";
const CLOCK: &str = "(?:[01]?[0-9]|2[0-3]):[0-5][0-9]";
/// With points between its thousands, but too few for an IP address.
const WHOLE: &str = r"-?(?:0|[1-9][0-9]{0,17}|[1-9][0-9]{0,2}(?:\.[0-9]{3}){1,2})";
/// A whole number of over 38 digits is a code. No number here overflows, and the last is the largest.
const FLOAT: &str = r"(?x: NaN | -? (?: inf
    | (?:0|[1-9][0-9]{0,37}) (?:\.[0-9]+)? (?:[eE] (?: -[0-9]{1,3} | \+?(?:[01]?[0-9]{1,2}|2[0-6][0-9]) ))?
    | [0-9] (?:\.[0-9]+)? [eE]\+? (?:2[7-9][0-9]|30[0-7])
    | 1 (?:\.[0-6][0-9]*|\.7976931348623157)? [eE]\+?308
))";

pub struct Grammar {
    rows: LineMatcher,
    /// Lines that fit the types, but hold only separators or repeat the header.
    no_data: Regex,
}

impl Grammar {
    pub fn new(grid: &Grid, delimiter: char, has_quotes: bool) -> Option<Self> {
        let delimiter = format!(r"\x{:02x}", delimiter as u8);
        let mut cells = vec![];
        for column in &grid.columns {
            let (bare, quoted) = match column.reading {
                ref reading if reading.is_text() => (
                    format!(r#" *(?:[^ "\x00\r\n{delimiter}][^\x00\r\n{delimiter}]*)?"#),
                    r#"(?:[^"\x00\r\n]|"")*"#.into(),
                ),
                // Between commas, a decimal comma needs quotes.
                ref reading
                    if reading.is_foreign
                        && reading.data_type.is_numeric()
                        && delimiter == r"\x2c" =>
                {
                    (WHOLE.into(), pattern(reading)?)
                }
                ref reading => pattern(reading).map(|value| (value.clone(), value))?,
            };
            cells.push(if has_quotes {
                format!(r#"(?:{bare}|"(?:{quoted})?")?"#)
            } else {
                format!("(?:{bare})?")
            });
        }
        let mut no_data: String = match cells.len() - 1 {
            0 => r"\n +\r?\n".into(),
            more => format!(r#"\n(?:""| +)?(?:{delimiter}(?:""| +)?){{{more}}}\r?\n"#),
        };
        if grid.has_standard {
            no_data += r"|\n(?:#|>|track\s|browser\s)";
        }
        let is_all_text = grid.schema.fields().iter().all(|field| field.data_type().is_string());
        if let Some(header) = &grid.sources[0].layout.header
            && is_all_text
            && cells.len() > 1
        {
            let names = (0..header.width()).map(|at| format!(r#""?{}"?"#, escape(header.cell(at))));
            no_data += &format!(r"|\n{}\r?\n", names.collect::<Vec<_>>().join(&delimiter));
        }
        Some(Self {
            rows: LineMatcher::new(&cells.join(&delimiter))?,
            no_data: Regex::new(&no_data).ok()?,
        })
    }

    /// `lines` has a line break at each end.
    pub fn accepts(&self, lines: &[u8]) -> bool {
        self.rows.matches_all(lines) && !self.no_data.is_match(lines)
    }
}

/// The cells that both readers take for the same value.
fn pattern(Reading { data_type, notation, is_foreign }: &Reading) -> Option<String> {
    if *is_foreign {
        return foreign_pattern(data_type, *notation == Some(Notation::DayFirst));
    }
    Some(match (data_type, notation) {
        (DataType::Null, _) => String::new(),
        (DataType::Boolean, _) => "(?i-u:true|false)".into(),
        (DataType::Int64, _) => format!("-?(?:0|[1-9][0-9]{{0,17}}|{})", nineteen_digits()),
        (DataType::Decimal128(..), _) => "-?(?:0|[1-9][0-9]{0,37})".into(),
        (DataType::Date32, _) => iso_date(ANY_CENTURY),
        (DataType::Time64(_), _) => format!(r"{CLOCK}(?::[0-5][0-9](?:\.[0-9]{{1,9}})?)?"),
        (_, Some(Notation::Clock)) => return None,
        (DataType::Timestamp(TimeUnit::Nanosecond, zone), _) => {
            moment(NANOSECOND_CENTURY, 9, zone.is_some())
        }
        (DataType::Timestamp(_, zone), _) => moment(ANY_CENTURY, 6, zone.is_some()),
        (_, Some(Notation::DayFirst | Notation::MonthFirst)) => moment(ANY_CENTURY, 6, true),
        (_, Some(Notation::DecimalComma)) => return None,
        (DataType::Float64, _) => FLOAT.into(),
        _ => r"-?[0-9]+(?:\.[0-9]+)?".into(),
    })
}

/// The cells that a [conversion](super::foreign) reads as our own reader does.
fn foreign_pattern(data_type: &DataType, is_day_first: bool) -> Option<String> {
    let with = |mark: &str| {
        date(ANY_CENTURY, "0?", |[year, month, day]| {
            if is_day_first { [day, month, year] } else { [month, day, year] }.join(mark)
        })
    };
    let day = || format!("(?:{})", [r"\.", "/", "-"].map(with).join("|"));
    Some(match data_type {
        DataType::Int64 => WHOLE.into(),
        DataType::Float64 => format!("{WHOLE}(?:,[0-9]+)?"),
        DataType::Date32 => day(),
        DataType::Timestamp(TimeUnit::Microsecond, None) => {
            format!("{}(?: {CLOCK}(?::[0-5][0-9])?)?", day())
        }
        _ => return None,
    })
}

fn iso_date(century: &str) -> String {
    date(century, "0", |parts| parts.join("-"))
}

/// The days that exist. `zero` stands before a month or a day of one digit.
fn date(century: &str, zero: &str, arrange: impl Fn([String; 3]) -> String) -> String {
    let (year, leap_year) = (
        format!("{century}[0-9]{{2}}"),
        format!("{century}(?:0[48]|[2468][048]|[13579][26])|2000"),
    );
    let days = [
        [&year, "~[1-9]|1[0-2]", "~[1-9]|1[0-9]|2[0-8]"],
        [&year, "~[13-9]|1[0-2]", "29|30"],
        [&year, "~[13578]|1[02]", "31"],
        [&leap_year, "~2", "29"],
    ];
    let days = days.map(|parts: [&str; 3]| {
        arrange(parts.map(|part| format!("(?:{})", part.replace('~', zero))))
    });
    format!("(?:{})", days.join("|"))
}

fn moment(century: &str, decimals: usize, may_have_offset: bool) -> String {
    let time = format!(r"{HOUR_AND_MINUTE}:[0-5][0-9](?:\.[0-9]{{1,{decimals}}})?");
    let offset =
        if may_have_offset { format!("(?:Z|[-+]{HOUR_AND_MINUTE})?") } else { String::new() };
    format!("{}(?:[T ]{time}{offset})?", iso_date(century))
}

/// The numbers of 19 digits up to `i64::MAX`.
fn nineteen_digits() -> String {
    let most = i64::MAX.to_string();
    let smaller = most.bytes().enumerate().filter(|&(_, digit)| digit > b'0').map(|(at, digit)| {
        let lowest = u8::from(at == 0);
        format!("{}[{lowest}-{}][0-9]{{{}}}|", &most[..at], digit - b'1', most.len() - at - 1)
    });
    smaller.collect::<String>() + &most
}
