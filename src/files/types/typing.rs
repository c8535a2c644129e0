//! Chooses each column's type and notation, or says what is ambiguous.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};

use super::profile::{EXAMPLE_LENGTH, Example, Profile, Rivals};
use super::reading::Reading;
use crate::files::format::Content;
use crate::files::layout::delimited::Dialect;
use crate::files::options::{ReadOptions, key};
use crate::files::values::notation::Notation;
use crate::files::values::value::Evidence;

pub struct Typing<'a> {
    pub options: &'a ReadOptions,
    /// `None` for a sheet.
    pub dialect: Option<Dialect>,
    /// Of every column, since one may settle how another is written.
    pub profiles: &'a [Profile],
    pub has_standard: bool,
    pub warnings: &'a mut Vec<String>,
}

impl Typing<'_> {
    pub fn choose(&mut self, name: &str, profile: &Profile, content: &Content) -> Result<Reading> {
        let told = self.options.types.iter().rfind(|(column, _)| key(column) == key(name));
        if let Some((_, data_type)) = told {
            return self.reading(name, rivals_for(data_type, profile), |_| data_type.clone());
        }
        if let Some(field) = self.options.declared(name) {
            // It stays text, so that `007` and long decimals reach the flow whole.
            let has_format = field.metadata().contains_key("format") && self.dialect.is_some();
            let rivals = rivals_for(field.data_type(), profile).filter(|_| !has_format);
            if let Some(Example { text, line }) = rivals.and_then(|rivals| rivals.stray.as_ref()) {
                self.warnings.push(format!(
                    "'{text}' on line {line} does not have the type declared for {name}"
                ));
            }
            return self.reading(name, rivals, |_| DataType::Utf8);
        }
        if self.options.infers == Some(false) {
            return Ok(Reading::plain(DataType::Utf8));
        }
        // A standard has no separators of thousands: its commas make lists.
        let is_list = profile.numbers.has_comma && self.has_standard;
        let reading = if *content == Content::Text || is_list {
            Reading::plain(DataType::Utf8)
        } else {
            self.infer(name, profile)?
        };
        Ok(match (content, &reading.data_type) {
            (Content::Number(least), DataType::Null | DataType::Int64) => {
                Reading { data_type: least.clone(), ..reading }
            }
            (_, DataType::Null) if profile.dots > 0 => Reading::plain(DataType::Utf8),
            _ => reading,
        })
    }

    fn reading(
        &mut self,
        name: &str,
        rivals: Option<&Rivals>,
        data_type: impl Fn(Option<Notation>) -> DataType,
    ) -> Result<Reading> {
        let notation = rivals.map(|rivals| self.notation(name, rivals)).transpose()?;
        let is_foreign = rivals.is_some_and(|rivals| rivals.disputed.is_some())
            && notation != Some(Notation::DecimalPoint);
        let has_offset = rivals.is_some_and(|rivals| rivals.fits.iter().any(|fit| fit.has_offset));
        let data_type = match data_type(notation) {
            DataType::Timestamp(unit, None) if has_offset => {
                DataType::Timestamp(unit, Some("UTC".into()))
            }
            other => other,
        };
        Ok(Reading { data_type, notation, is_foreign })
    }

    fn infer(&mut self, name: &str, profile: &Profile) -> Result<Reading> {
        if profile.cells == 0 {
            return Ok(Reading::plain(DataType::Null));
        }
        if profile.booleans == profile.cells {
            return Ok(Reading::plain(DataType::Boolean));
        }
        if let Some(kind) = self.numbers_kept_as_text(profile) {
            let [read, keep] = ["float", "text"]
                .map(|wanted| self.options.flag(&format!("types={name}:{wanted}")));
            self.warnings.push(format!(
                "{name} holds {kind}, which compare as text; {read} reads them as numbers, and {keep} confirms the text"
            ));
            return Ok(Reading::plain(DataType::Utf8));
        }
        for rivals in [&profile.numbers, &profile.dates, &profile.times] {
            let evidence = rivals.fits[0].evidence.max(rivals.fits[1].evidence);
            let is_usual = rivals.winner().is_some() && rivals.winner() == self.told(rivals);
            let is_evident = evidence == Evidence::Strong || evidence == Evidence::Weak && is_usual;
            if !is_evident || rivals.cells * 2 <= profile.cells {
                continue;
            }
            let keep = self.options.flag(&format!("types={name}:text"));
            if let Some(Example { text, line }) = &rivals.stray {
                let is_whole = text.chars().count() < EXAMPLE_LENGTH;
                let drop =
                    self.options.flag(&format!("null={}", if is_whole { text } else { "TEXT" }));
                self.warnings.push(format!(
                    "{name} is read as text because of '{text}' on line {line}; \
                     {drop} makes that NULL, and {keep} confirms the text"
                ));
                break;
            }
            if rivals.notations == Notation::NUMBERS
                && profile.marked_as_text > 0
                && self.options.decimal.is_none()
            {
                self.warnings.push(format!("{name} has text cells among its numbers, which are read as numbers; {keep} keeps them all as text"));
            }
            let width = |notation: Option<Notation>| {
                rivals.fit(notation.unwrap_or(rivals.notations[0])).width
            };
            return self.reading(name, Some(rivals), |notation| width(notation).data_type());
        }
        Ok(Reading::plain(DataType::Utf8))
    }

    fn numbers_kept_as_text(
        &self,
        Profile { numbers, cells, marked_as_text, .. }: &Profile,
    ) -> Option<&'static str> {
        match numbers.fits[0].evidence.max(numbers.fits[1].evidence) {
            Evidence::Amount if numbers.cells * 2 > *cells => {
                Some("amounts with a currency's sign")
            }
            Evidence::Strong
                if marked_as_text == cells
                    && numbers.cells == *cells
                    && self.options.decimal.is_none_or(|told| numbers.fit(told).cells < *cells) =>
            {
                Some("numbers in text cells")
            }
            _ => None,
        }
    }

    fn told(&self, rivals: &Rivals) -> Option<Notation> {
        if rivals.notations == Notation::NUMBERS {
            self.options.decimal
        } else {
            self.options.dates
        }
    }

    fn notation(&mut self, name: &str, rivals: &Rivals) -> Result<Notation> {
        let Some(Example { text, line }) = &rivals.disputed else { return Ok(rivals.notations[0]) };
        let chosen = self.told(rivals).or_else(|| match rivals.notations {
            Notation::NUMBERS => self.decimal_mark(rivals, text),
            _ => self.date_order(rivals, text),
        });
        let (doubt, settings) = match rivals.notations {
            Notation::NUMBERS => {
                ("a decimal point or a decimal comma", ["decimal=point", "decimal=comma"])
            }
            _ => ("the day or the month first", ["dates=dmy", "dates=mdy"]),
        };
        let [first, second] = settings.map(|setting| self.options.flag(setting));
        let keep = self.options.flag(&format!("types={name}:text"));
        match chosen {
            Some(notation) if rivals.fit(notation).cells == rivals.cells => {
                let is_between_commas =
                    self.dialect.is_some_and(|dialect| dialect.delimiter == Some(','));
                if notation == Notation::DecimalComma
                    && is_between_commas
                    && self.told(rivals).is_none()
                    && !rivals.has_padded_cents
                {
                    self.warnings.push(format!("{name} is taken to have a decimal comma, as in '{text}' on line {line}; {second} confirms it, and {keep} keeps a list as text"));
                }
                Ok(notation)
            }
            None if rivals.fits.iter().any(|fit| fit.cells == rivals.cells) => exec_err!(
                "it is ambiguous whether {name} has {doubt}, as in '{text}' on line {line}; \
                 use {first}, {second} or {keep}"
            ),
            _ => exec_err!(
                "the cells of {name} disagree, with each other or with --read, on {doubt}, \
                 from '{text}' on line {line} on; mend them, or use {keep}"
            ),
        }
    }

    fn decimal_mark(&self, rivals: &Rivals, disputed: &str) -> Option<Notation> {
        let delimiter = self.dialect.and_then(|dialect| dialect.delimiter);
        let by_others = self.agreed(|profile| &profile.numbers);
        let mark = match (rivals.winner(), disputed.contains(','), delimiter) {
            (Some(winner), ..) => winner,
            (None, true, Some(';')) => by_others.unwrap_or(Notation::DecimalComma),
            (None, true, _) | (None, false, Some(';')) => by_others?,
            (None, false, Some('\t')) => by_others.unwrap_or(Notation::DecimalPoint),
            (None, false, _) if by_others == Some(Notation::DecimalComma) => return None,
            (None, false, _) => Notation::DecimalPoint,
        };
        // Between commas, "1,5" may as well be a list.
        Some(mark).filter(|&mark| {
            mark == Notation::DecimalPoint || delimiter != Some(',') || rivals.has_cents
        })
    }

    fn date_order(&self, rivals: &Rivals, disputed: &str) -> Option<Notation> {
        // No country writes the month first with dots.
        let by_dots = disputed.find(['.', '/', '-']).filter(|&at| disputed[at..].starts_with('.'));
        let by_others = || self.agreed(|profile| &profile.dates);
        rivals.winner().or_else(by_others).or(by_dots.map(|_| Notation::DayFirst))
    }

    /// The notation of every column that leaves no doubt.
    fn agreed(&self, rivals_of: fn(&Profile) -> &Rivals) -> Option<Notation> {
        let whole = self.profiles.iter().map(rivals_of).filter(|rivals| rivals.stray.is_none());
        let mut winners = whole.filter_map(|rivals| {
            rivals.winner().filter(|&winner| rivals.fit(winner).evidence == Evidence::Strong)
        });
        winners.next().filter(|&first| winners.all(|other| other == first))
    }
}

fn rivals_for<'a>(data_type: &DataType, profile: &'a Profile) -> Option<&'a Rivals> {
    match data_type {
        _ if data_type.is_numeric() => Some(&profile.numbers),
        DataType::Time32(_) | DataType::Time64(_) => Some(&profile.times),
        _ if data_type.is_temporal() => Some(&profile.dates),
        _ => None,
    }
}
