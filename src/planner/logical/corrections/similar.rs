//! `SIMILAR TO`, as the SQL standard means it.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Like, Operator, Volatility, binary_expr, cast, create_udf,
};

pub(super) fn as_regex(Like { negated, expr, pattern, escape_char, .. }: Like) -> Result<Expr> {
    let escape = escape_char.unwrap_or('\\');
    let translate = move |patterns: &[ColumnarValue]| {
        let array = patterns[0].to_array(1)?;
        let regexes: StringArray = array
            .as_string::<i32>()
            .iter()
            .map(|pattern| Some(translated(pattern?, escape)))
            .collect();
        Ok(match patterns[0] {
            ColumnarValue::Scalar(_) => {
                ColumnarValue::Scalar(ScalarValue::try_from_array(&regexes, 0)?)
            }
            ColumnarValue::Array(_) => ColumnarValue::Array(Arc::new(regexes)),
        })
    };
    let function = create_udf(
        "similar_to_regex",
        vec![DataType::Utf8],
        DataType::Utf8,
        Volatility::Immutable,
        Arc::new(translate),
    );
    let operator = if negated { Operator::RegexNotMatch } else { Operator::RegexMatch };
    Ok(binary_expr(*expr, operator, function.call(vec![cast(*pattern, DataType::Utf8)])))
}

fn translated(pattern: &str, escape: char) -> String {
    let (mut regex, mut characters, mut brackets) =
        (String::from("(?s)^(?:"), pattern.chars(), 0usize);
    while let Some(next) = characters.next() {
        match next {
            _ if next == escape => match characters.next().unwrap_or(escape) {
                class @ ('d' | 'D' | 's' | 'S' | 'w' | 'W') => regex.extend(['\\', class]),
                plain => regex += &regex_syntax::escape(&plain.to_string()),
            },
            '[' | ']' => {
                brackets = if next == '[' { brackets + 1 } else { brackets.saturating_sub(1) };
                regex.push(next);
            }
            '%' if brackets == 0 => regex += ".*",
            '_' if brackets == 0 => regex.push('.'),
            '.' | '^' | '$' if brackets == 0 => regex.extend(['\\', next]),
            '\\' => regex += r"\\",
            _ => regex.push(next),
        }
    }
    regex + ")$"
}
