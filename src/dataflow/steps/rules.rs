//! The items of a step that name columns: `name`, `name = value`, and `each(match(..), ..)` rules.

use datafusion::logical_expr::{Expr, lit};
use regex_automata::meta::Regex;

use crate::dataflow::fault::{At, Checked, Fault, fail};
use crate::dataflow::scope::Scope;
use crate::dataflow::script::{Argument, Kind, Node, type_name};
use crate::dataflow::stream::StreamColumn;

pub(super) struct Mapping {
    /// The qualifier of the target, which picks one of two columns to replace.
    pub origin: Option<String>,
    pub name: String,
    pub expr: Expr,
    /// The column that a rule made it from.
    pub matched: Option<StreamColumn>,
}

/// `stream` is the name of the step's input.
pub(super) fn mappings(
    items: &[Argument],
    scope: &mut Scope,
    stream: &str,
) -> Checked<Vec<Mapping>> {
    let mut mappings = vec![];
    for item in items {
        match (item, item.clause("each")) {
            (_, Some([test, actions @ ..])) => {
                for (at, column) in scope.stream.columns.iter().enumerate() {
                    mappings.extend(apply_rule(test, actions, scope, (column, at), stream)?);
                }
                scope.pattern_values.clear();
            }
            (Argument::Assign(target, value), _) => {
                let (origin, name) = match &target.kind {
                    Kind::Column { origin, name } => (origin.clone(), name.clone()),
                    Kind::Field(..) => {
                        return fail("assigning to a field of a structure is not supported")
                            .at(&target.span);
                    }
                    _ => (None, scope.text(target)?),
                };
                mappings.push(Mapping {
                    origin,
                    name,
                    expr: scope.lower(value)?.expr,
                    matched: None,
                });
            }
            (Argument::Value(node), _) => {
                let expr = scope.lower(node)?.expr;
                let name = match (scope.column(node), &node.kind) {
                    (Some(column), _) => column?.name.clone(),
                    (None, Kind::Field(_, field)) => field.clone(),
                    _ => {
                        return fail("this value needs a name, as in: name = value").at(&node.span);
                    }
                };
                mappings.push(Mapping { origin: None, name, expr, matched: None });
            }
            _ => return fail("expected a column, name = value, or each(..)").at(&item.span()),
        }
    }
    Ok(mappings)
}

fn apply_rule(
    test: &Argument,
    actions: &[Argument],
    scope: &mut Scope,
    (column, at): (&StreamColumn, usize),
    stream: &str,
) -> Checked<Vec<Mapping>> {
    // A rule may name a type, or its family.
    let own = type_name(&scope.typed(column.expr())?.data_type);
    let family = if own.ends_with("[]") { "array" } else { own.split('(').next().unwrap_or(&own) };
    let is_named = |name| test.nodes().into_iter().any(|node| mentions(node, name));
    let facts = [
        ("name", lit(&column.name)),
        ("type", lit(if is_named(family) && !is_named(&own) { family } else { &own })),
        ("origin", lit(&column.origin)),
        ("stream", lit(stream)),
        ("position", lit(at as i32 + 1)),
    ];
    let mut naming = scope.constants.scope();
    naming.column_facts = facts.into();
    naming.pattern_values = ["$", "0"].map(|key| (key.into(), lit(&column.name))).into();
    let matches = match (test.clause("match"), test.clause("patternMatch")) {
        (Some([Argument::Value(condition)]), _) => naming.flag(condition)?,
        (_, Some([Argument::Value(pattern)])) => match_name(pattern, &column.name, &mut naming)?,
        _ => return fail("expected match(condition) or patternMatch(`regex`)").at(&test.span()),
    };
    let mapping = |name, expr| Mapping { origin: None, name, expr, matched: Some(column.clone()) };
    if !matches || actions.is_empty() {
        return Ok(matches
            .then(|| mapping(column.name.clone(), column.expr()))
            .into_iter()
            .collect());
    }
    scope.pattern_values = naming.pattern_values.clone();
    scope.pattern_values.extend(["$", "0"].map(|key| (key.into(), column.expr())));
    let mappings = actions.iter().map(|action| match action {
        Argument::Assign(name, value) => {
            // A bare word is the name itself, unless it is one of the facts about the column.
            let name = match &name.kind {
                Kind::Column { name, .. } if !naming.column_facts.contains_key(name.as_str()) => {
                    name.clone()
                }
                _ => naming.text(name)?,
            };
            Ok(mapping(name, scope.lower(value)?.expr))
        }
        _ => fail("expected name = value").at(&action.span()),
    });
    mappings.collect()
}

/// Binds `$1`, `$2` and so on to the groups of a match of the whole name.
fn match_name(pattern: &Node, name: &str, naming: &mut Scope) -> Checked<bool> {
    let regex = Regex::new(&format!("^(?:{})$", naming.text(pattern)?));
    let regex =
        regex.map_err(|_| Fault::new("this is not a valid regular expression")).at(&pattern.span)?;
    let mut captures = regex.create_captures();
    regex.captures(name, &mut captures);
    for (group, found) in captures.iter().enumerate().skip(1) {
        naming
            .pattern_values
            .insert(group.to_string(), lit(found.map_or("", |found| &name[found.range()])));
    }
    Ok(captures.is_match())
}

fn mentions(node: &Node, text: &str) -> bool {
    matches!(&node.kind, Kind::Literal(value) if value.try_as_str() == Some(Some(text)))
        || node.parts().into_iter().any(|part| mentions(part, text))
}
