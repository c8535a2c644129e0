//! The lines that DataFusion's reader and ours take for the same rows.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use regex_automata::meta::Regex;

use super::line_matcher::LineMatcher;
use super::notation::Notation;
use super::table::Grid;
use super::typing::Reading;

const DATE: &str = "[0-9]{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12][0-9]|3[01])";
const FLOAT: &str = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})?|NaN|-?inf";

pub(super) struct Grammar {
    rows: LineMatcher,
    separators_only: Regex,
}

impl Grammar {
    pub fn new(grid: &Grid, delimiter: char, has_quotes: bool) -> Option<Self> {
        let delimiter = format!(r"\x{:02x}", delimiter as u8);
        let mut cells = vec![];
        for column in &grid.columns {
            let (bare, quoted) = match column.reading {
                Reading { data_type: DataType::Utf8, notation: None } => (
                    format!(r#" *(?:[^ "\x00\r\n{delimiter}][^\x00\r\n{delimiter}]*)?"#),
                    r#"(?:[^"\x00\r\n]|"")*"#.into(),
                ),
                ref reading => pattern(reading).map(|value| (value.clone(), value))?,
            };
            cells.push(if has_quotes {
                format!(r#"(?:{bare}|"(?:{quoted})?")?"#)
            } else {
                format!("(?:{bare})?")
            });
        }
        let blank = match cells.len() - 1 {
            0 => r"\n +\r?\n".into(),
            more => format!(r#"\n(?:""| +)?(?:{delimiter}(?:""| +)?){{{more}}}\r?\n"#),
        };
        Some(Self {
            rows: LineMatcher::new(&cells.join(&delimiter))?,
            separators_only: Regex::new(&blank).ok()?,
        })
    }

    /// `lines` has a line break at each end.
    pub fn accepts(&self, lines: &[u8]) -> bool {
        self.rows.matches_all(lines) && !self.separators_only.is_match(lines)
    }
}

/// The cells that both readers take for the same value.
fn pattern(Reading { data_type, notation }: &Reading) -> Option<String> {
    let moment = |digits: usize| {
        format!(
            r"{DATE}(?:[T ][0-9]{{2}}:[0-9]{{2}}:[0-9]{{2}}(?:\.[0-9]{{1,{digits}}})?(?:Z|[-+][0-9]{{2}}:[0-9]{{2}})?)?"
        )
    };
    Some(match (data_type, notation) {
        (DataType::Null, _) => String::new(),
        (DataType::Boolean, _) => "(?i-u:true|false)".into(),
        (DataType::Int64, _) => format!("-?(?:0|[1-9][0-9]{{0,17}}|{})", nineteen_digits()),
        (DataType::Decimal128(..), _) => "-?(?:0|[1-9][0-9]{0,37})".into(),
        (DataType::Date32, _) => DATE.into(),
        (DataType::Timestamp(TimeUnit::Nanosecond, _), _) => moment(9),
        (DataType::Timestamp(..), _) | (_, Some(Notation::DayFirst | Notation::MonthFirst)) => {
            moment(6)
        }
        (_, Some(Notation::DecimalComma)) => return None,
        (DataType::Float64, _) => FLOAT.into(),
        _ => r"-?[0-9]+(?:\.[0-9]+)?".into(),
    })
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
