//! Random expressions, from DataFusion's operators and all its registered functions.
//!
//! No signature is listed here. A random call is kept if DataFusion evaluates it on a sample.

use std::sync::LazyLock;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Volatility;

use super::writer::{DATAFUSION, Writer};

/// Columns that go well together.
const FAMILIES: [&[&str]; 17] = [
    &["x", "y", "lo", "hi"],
    &["x", "y", "w", "k"],
    &["i32", "i8", "i16", "w"],
    &["u64", "u32", "u8"],
    &["f", "g"],
    &["f", "g", "x", "f16"],
    &["f32", "h32"],
    &["f32", "h32", "f"],
    &["cents", "mills", "w"],
    &["wide", "huge", "d32", "d64"],
    &["ts", "zoned", "era"],
    &["era", "day", "day64", "span", "gap", "months"],
    &["s", "t", "large", "coded"],
    &["s", "pattern", "regex", "digits", "w"],
    &["coded_number", "coded_float", "sparse"],
    &["flag", "k"],
    &["bytes", "blob", "list", "clock", "time32"],
];
const NUMERIC_FAMILIES: usize = 10;
const CONSTANTS: [&str; 14] = [
    "0",
    "1",
    "2",
    "-3",
    "10",
    "0.5",
    "1.0001",
    "-0.0",
    "1e9",
    "NULL",
    "'a'",
    "''",
    "true",
    "2.5::REAL",
];
const OPERATORS: [&str; 24] = [
    "+",
    "+",
    "-",
    "-",
    "-",
    "*",
    "*",
    "/",
    "%",
    "||",
    "&",
    "|",
    "^",
    "<<",
    ">>",
    "=",
    "<",
    ">=",
    "<>",
    "AND",
    "OR",
    "LIKE",
    "~",
    "IS DISTINCT FROM",
];
const SYNTAX: [&str; 17] = [
    "(- #)",
    "(NOT #)",
    "(# IS NULL)",
    "abs(#)",
    "greatest(#, #)",
    "least(#, #, #)",
    "coalesce(#, #)",
    "CASE WHEN # < # THEN # END",
    "CASE # WHEN # THEN # ELSE # END",
    "(# IN (#, #))",
    "CAST(# AS REAL)",
    "CAST(# AS DOUBLE)",
    "CAST(# AS INT)",
    "TRY_CAST(# AS SMALLINT)",
    "CAST(# AS DECIMAL(20, 1))",
    "CAST(# AS VARCHAR)",
    "extract(epoch FROM # - #)",
];
/// An argument of these is the size of their result, which could be any.
const SIZED_BY_AN_ARGUMENT: [&str; 7] =
    ["repeat", "lpad", "rpad", "range", "generate_series", "array_repeat", "array_resize"];
/// These tell how a value is stored, which a file or an operator may change.
const ABOUT_STORAGE: [&str; 3] = ["arrow_typeof", "arrow_metadata", "arrow_field"];

/// All functions, and the mathematical ones, which interval arithmetic must get right.
static FUNCTIONS: LazyLock<[Vec<String>; 2]> = LazyLock::new(|| {
    let functions = DATAFUSION.scalar_functions().values();
    let mut all: Vec<String> = functions
        .filter(|function| function.signature().volatility == Volatility::Immutable)
        .map(|function| function.name().to_string())
        .filter(|name| {
            !SIZED_BY_AN_ARGUMENT.contains(&&**name) && !ABOUT_STORAGE.contains(&&**name)
        })
        .collect();
    all.sort();
    all.dedup();
    let math = datafusion::functions::math::functions();
    let is_math = |name: &&String| math.iter().any(|function| function.name() == *name);
    [all.clone(), all.iter().filter(is_math).cloned().collect()]
});

#[derive(Clone)]
pub struct Expression {
    pub sql: String,
    /// On the writer's sample.
    pub values: ArrayRef,
}

impl Expression {
    pub fn data_type(&self) -> &DataType {
        crate::kernels::value_type(self.values.data_type())
    }

    /// With the two zeros made one, for where either may be chosen.
    pub fn without_negative_zero(&self) -> String {
        match self.data_type().is_floating() {
            true => format!("({}::DOUBLE + 0)", self.sql),
            false => self.sql.clone(),
        }
    }
}

impl Writer {
    pub fn family(&mut self) -> &'static [&'static str] {
        self.pick(&FAMILIES)
    }

    pub fn numeric_family(&mut self) -> &'static [&'static str] {
        self.pick(&FAMILIES[..NUMERIC_FAMILIES])
    }

    pub fn tried(&self, sql: String) -> Option<Expression> {
        let values = self.values(&sql).filter(|values| values.logical_null_count() < values.len());
        Some(Expression { sql, values: values? })
    }

    pub fn column(&mut self, table: &str, family: &[&str]) -> Expression {
        let name = self.pick(family);
        let sql = format!("{table}.{name}");
        Expression { values: self.values(&sql).unwrap(), sql }
    }

    /// It reads each of these tables, and is not nested.
    pub fn expression(&mut self, tables: &[&str], family: &[&str], depth: usize) -> Expression {
        if let ([table], 0) = (tables, depth) {
            return self.column(table, family);
        }
        let mut parts = vec![];
        match tables {
            [first, second] if depth == 0 || self.chance(0.3) => {
                for table in [first, second] {
                    let depth = self.below(depth.max(1));
                    parts.push(self.expression(&[table], family, depth).sql);
                }
            }
            _ => parts.push(self.expression(tables, family, depth - 1).sql),
        }
        for _ in 0..40 {
            let form = self.form();
            let mut arguments = parts.clone();
            while arguments.len() < form.matches('#').count() {
                let other = match self.chance(0.5) {
                    true => self.pick(&CONSTANTS).into(),
                    false => format!("{}.{}", self.pick(tables), self.pick(family)),
                };
                arguments.insert(self.below(arguments.len() + 1), other);
            }
            let call =
                arguments.iter().fold(form.clone(), |call, next| call.replacen('#', next, 1));
            if form.matches('#').count() == arguments.len()
                && let Some(call) = self.tried(call).filter(|call| !call.data_type().is_nested())
            {
                return call;
            }
        }
        let presence: Vec<String> = parts.iter().map(|part| format!("({part} IS NULL)")).collect();
        let sql = format!("({})", presence.join(" OR "));
        self.tried(sql).unwrap_or_else(|| self.column(tables[0], &["id"]))
    }

    /// A call, with `#` for each argument.
    fn form(&mut self) -> String {
        match self.below(8) {
            0..2 => format!("(# {} #)", self.pick(&OPERATORS)),
            2..4 => self.pick(&SYNTAX).into(),
            kind => {
                let names = &FUNCTIONS[kind % 2];
                let arguments = self.pick(&["#", "#", "#, #", "#, #", "#, #, #"]);
                format!("{}({arguments})", names[self.below(names.len())])
            }
        }
    }

    /// The same value, nested beyond the depth to which expressions are taken apart.
    pub fn deep(&mut self, integer: &str) -> String {
        format!("({integer}{})", " + 1 - 1".repeat(self.pick(&[20, 31, 32, 50])))
    }

    /// A value that the expression takes, so that a comparison with it has a boundary to get right.
    pub fn literal(&mut self, expression: &Expression) -> String {
        let row = self.below(expression.values.len());
        let text = match ScalarValue::try_from_array(&expression.values, row).unwrap() {
            value if value.is_null() => return "NULL".into(),
            ScalarValue::Float64(Some(value)) => format!("{value:e}"),
            _ => datafusion::arrow::util::display::array_value_to_string(&expression.values, row)
                .unwrap_or_default(),
        };
        let data_type = expression.data_type();
        let literal = format!("arrow_cast('{}', '{data_type}')", text.replace('\'', "''"));
        self.tried(literal).map_or("NULL".into(), |literal| literal.sql)
    }
}
