//! The items of a step that name columns: `name`, `name = value`, and `each(match(..), ..)` rules.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::functions::expr_fn::named_struct;
use datafusion::logical_expr::{Expr, lit};

use crate::dataflow::fault::{At, Checked, Fault, fail};
use crate::dataflow::scope::Scope;
use crate::dataflow::script::{Argument, Kind, Node, type_name};
use crate::dataflow::stream::StreamColumn;
use crate::dataflow::values::java_regex;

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
    let mut mappings = Vec::<Mapping>::new();
    for item in items {
        match (item, item.clause("each")) {
            (_, Some(rule @ [_, ..])) => {
                let (columns, [test, actions @ ..]) = subjects(rule, scope)? else { continue };
                for (at, (column, expr)) in columns.iter().enumerate() {
                    mappings.extend(apply_rule(test, actions, scope, (column, expr, at), stream)?);
                }
                scope.pattern_values.clear();
            }
            (Argument::Assign(target @ Node { kind: Kind::Field(..), .. }, value), _) => {
                let mapping = into_field(target, scope.lower(value)?.expr, &mappings, scope)?;
                mappings.retain(|earlier| earlier.name != mapping.name);
                mappings.push(mapping);
            }
            (Argument::Assign(target, value), _) => {
                let (origin, name) = match &target.kind {
                    Kind::Column { origin, name } => (origin.clone(), name.clone()),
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

type Subjects = Vec<(StreamColumn, Expr)>;

/// What a rule goes over: the columns, or the fields of a structure that it names first. Returns its rest too.
fn subjects<'a>(rule: &'a [Argument], scope: &Scope) -> Checked<(Subjects, &'a [Argument])> {
    let [Argument::Value(path @ Node { kind: Kind::Column { .. } | Kind::Field(..), .. }), _, ..] =
        rule
    else {
        let with_value = |column: &StreamColumn| (column.clone(), scope.value_of(column));
        return Ok((scope.stream.columns.iter().map(with_value).collect(), rule));
    };
    let whole = scope.lower(path)?;
    let DataType::Struct(fields) = &whole.data_type else {
        return fail("expected a structure").at(&path.span);
    };
    let subject = |field: &FieldRef| {
        Ok((
            StreamColumn { name: field.name().clone(), ..StreamColumn::default() },
            whole.field(field.name())?,
        ))
    };
    let subjects = fields.iter().map(subject).collect::<Checked<_>>()?;
    Ok((subjects, &rule[1..]))
}

/// The whole column, with one field set. It builds on an earlier assignment of the step, or on the input.
fn into_field(target: &Node, value: Expr, earlier: &[Mapping], scope: &Scope) -> Checked<Mapping> {
    let (mut root, mut path) = (target, vec![]);
    while let Kind::Field(inner, name) = &root.kind {
        path.insert(0, name.as_str());
        root = inner;
    }
    let Kind::Column { origin, name } = root.kind.clone() else {
        return fail("expected a column or one of its fields").at(&target.span);
    };
    let assigned =
        earlier.iter().rfind(|mapping| mapping.name == name).map(|mapping| mapping.expr.clone());
    let old = assigned
        .or_else(|| Some(scope.stream.candidates(origin.as_deref(), &name).first()?.expr()));
    Ok(Mapping { origin, name, expr: with_field(old, &path, value, scope)?, matched: None })
}

fn with_field(old: Option<Expr>, path: &[&str], value: Expr, scope: &Scope) -> Checked<Expr> {
    let [name, deeper @ ..] = path else { return Ok(value) };
    let mut fields: Vec<(String, Expr)> = vec![];
    if let Some(old) = old.map(|old| scope.typed(old)).transpose()?
        && let DataType::Struct(known) = &old.data_type
    {
        for field in known {
            fields.push((field.name().clone(), old.field(field.name())?));
        }
    }
    match fields.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some((_, expr)) => *expr = with_field(Some(expr.clone()), deeper, value, scope)?,
        None => fields.push(((*name).into(), with_field(None, deeper, value, scope)?)),
    }
    Ok(named_struct(fields.into_iter().flat_map(|(name, expr)| [lit(name), expr]).collect()))
}

fn apply_rule(
    test: &Argument,
    actions: &[Argument],
    scope: &mut Scope,
    (column, expr, at): (&StreamColumn, &Expr, usize),
    stream: &str,
) -> Checked<Vec<Mapping>> {
    // A rule may name a type, or its family.
    let own = type_name(&scope.typed(expr.clone())?.data_type);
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
            .then(|| mapping(column.name.clone(), expr.clone()))
            .into_iter()
            .collect());
    }
    scope.pattern_values = naming.pattern_values.clone();
    scope.pattern_values.extend(["$", "0"].map(|key| (key.into(), expr.clone())));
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
    let regex = java_regex::JavaRegex::new(&format!("^(?:{})$", naming.text(pattern)?));
    let regex = regex.map_err(Fault::new).at(&pattern.span)?;
    for group in 1..regex.group_count() {
        naming
            .pattern_values
            .insert(group.to_string(), lit(regex.group(name, group).unwrap_or("")));
    }
    Ok(regex.group(name, 0).is_some())
}

fn mentions(node: &Node, text: &str) -> bool {
    matches!(&node.kind, Kind::Literal(value) if value.try_as_str() == Some(Some(text)))
        || node.parts().into_iter().any(|part| mentions(part, text))
}
