//! The script's operators and functions, with Data Factory's meaning where it differs from SQL's.

mod aggregates;
pub(super) mod call;
mod columns;
mod conversions;
mod hashes;
mod items;
mod lists;
pub(super) mod logic;
mod numbers;
pub(super) mod text;
mod time;

use call::Function;

use super::fault::{Checked, Fault, fail};
use super::scope::Level;

const SCALARS: [&[Function]; 9] = [
    logic::FUNCTIONS,
    numbers::FUNCTIONS,
    text::FUNCTIONS,
    hashes::FUNCTIONS,
    time::FUNCTIONS,
    conversions::FUNCTIONS,
    columns::FUNCTIONS,
    lists::FUNCTIONS,
    items::FUNCTIONS,
];

pub(super) fn find(name: &str, level: Level) -> Checked<&'static Function> {
    let all =
        || SCALARS.into_iter().flatten().chain(aggregates::FUNCTIONS).chain(aggregates::OF_WINDOWS);
    let is_named = |function: &Function| function.name.eq_ignore_ascii_case(name);
    match name {
        "ERROR_FUNCTION" => {
            fail("this is an incomplete flow: the expression was left blank in the editor")
        }
        _ if level == Level::Row && aggregates::FUNCTIONS.iter().any(is_named) => {
            fail(format!("{name}() belongs in an aggregate step"))
        }
        _ if level != Level::Window && aggregates::OF_WINDOWS.iter().any(is_named) => {
            fail(format!("{name}() belongs in a window step"))
        }
        _ => all().find(|function| is_named(function)).ok_or_else(|| {
            Fault::unknown("unsupported function", name, all().map(|function| function.name))
        }),
    }
}
