//! Reads and writes numbers by Java's decimal patterns, such as `$#,##0.00`.

use crate::dataflow::fault::{Checked, fail};

pub(super) struct NumberPattern {
    prefix: String,
    suffix: String,
    is_grouped: bool,
    least_whole_digits: usize,
    least_decimals: usize,
    most_decimals: usize,
}

impl NumberPattern {
    pub fn new(java: &str) -> Checked<Self> {
        let is_digits = |c| matches!(c, '#' | '0' | ',' | '.');
        let start = java.find(is_digits).unwrap_or(java.len());
        let end = java.rfind(is_digits).map_or(start, |last| last + 1);
        let digits = &java[start..end];
        if digits.is_empty()
            || !digits.chars().all(is_digits)
            || java.contains(['%', '\u{2030}'])
            || java.len() > 100
        {
            return fail(format!("the number pattern '{java}' is not supported"));
        }
        let (whole, decimals) = digits.split_once('.').unwrap_or((digits, ""));
        Ok(Self {
            prefix: java[..start].replace('\'', ""),
            suffix: java[end..].replace('\'', ""),
            is_grouped: whole.contains(','),
            least_whole_digits: whole.matches('0').count(),
            least_decimals: decimals.matches('0').count(),
            most_decimals: decimals.len(),
        })
    }

    /// The number alone, without currency or grouping.
    pub fn plain(&self, text: &str) -> String {
        let (sign, text) =
            text.trim().strip_prefix('-').map_or(("", text.trim()), |rest| ("-", rest));
        let text = text.strip_prefix(&self.prefix).unwrap_or(text);
        sign.to_string() + &text.strip_suffix(&self.suffix).unwrap_or(text).replace(',', "")
    }

    pub fn format(&self, number: f64) -> String {
        let digits = format!("{:.*}", self.most_decimals, number.abs());
        let (whole, decimals) = digits.split_once('.').unwrap_or((&digits, ""));
        let decimals = format!("{:0<1$}", decimals.trim_end_matches('0'), self.least_decimals);
        let whole = format!("{whole:0>0$}", self.least_whole_digits);
        let mut text = String::from(if number < 0.0 { "-" } else { "" }) + &self.prefix;
        for (at, digit) in whole.char_indices() {
            text.extend((self.is_grouped && at > 0 && (whole.len() - at) % 3 == 0).then_some(','));
            text.push(digit);
        }
        text.extend((!decimals.is_empty()).then_some('.'));
        text + &decimals + &self.suffix
    }
}
