//! The steps that pick, rename and compute columns.

use std::collections::HashSet;

use super::rules::{Mapping, mappings};
use super::{Outputs, Step};
use crate::dataflow::fault::{At, Checked, fail};
use crate::dataflow::functions::convert;
use crate::dataflow::script::Argument;
use crate::dataflow::stream::{Stream, StreamColumn};

pub(super) fn select(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let input = &inputs[0];
    let skips_inputs = step.arguments.flag("skipDuplicateMapInputs")?.unwrap_or(false);
    let skips_outputs = step.arguments.flag("skipDuplicateMapOutputs")?.unwrap_or(false);
    let as_it_is = |column: &StreamColumn| Mapping {
        origin: None,
        name: column.name.clone(),
        expr: column.expr(),
        matched: Some(column.clone()),
    };
    let mut mapped = match step.arguments.clause("mapColumn").filter(|items| !items.is_empty()) {
        Some(items) => {
            mappings(&items, &mut step.scope(input), &step.statement.inputs[0].to_string())?
        }
        None => input.columns.iter().map(as_it_is).collect(),
    };
    let (mut seen_inputs, mut seen_by_rule, mut seen_outputs) =
        (HashSet::new(), HashSet::new(), HashSet::new());
    mapped.retain(|mapping| {
        let is_new_input = seen_inputs.insert(mapping.expr.clone())
            && mapping
                .matched
                .as_ref()
                .is_none_or(|column| seen_by_rule.insert(column.name.clone()));
        (is_new_input || !skips_inputs)
            && (seen_outputs.insert(mapping.name.clone()) || !skips_outputs)
    });
    if mapped.is_empty() {
        return fail("this step leaves no columns");
    }
    let name = step.name();
    let columns = mapped.into_iter().map(|mapping| {
        let is_drifted = mapping.matched.is_some_and(|column| column.is_drifted);
        (StreamColumn { is_drifted, ..step.ids.column(name, &mapping.name) }, mapping.expr)
    });
    Ok(vec![input.project(columns.collect())?])
}

pub(super) fn sink(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    // It describes the target, and may have nothing to do with the stream.
    step.arguments.clause("input");
    let outputs = select(step, inputs)?;
    step.arguments.skip_options(&[])?;
    Ok(outputs)
}

pub(super) fn derive(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let input = &inputs[0];
    let locals = step.arguments.take(|argument| matches!(argument, Argument::Local(..)));
    let mut scope = step.scope(input);
    for local in &locals {
        if let Argument::Local(name, value) = local {
            scope.locals.insert(name, value);
        }
    }
    let mut columns = input.unchanged();
    for mapping in
        mappings(&step.arguments.items(), &mut scope, &step.statement.inputs[0].to_string())?
    {
        let replaced = match &mapping.matched {
            Some(matched) if matched.name == mapping.name => vec![matched],
            _ => input.candidates(mapping.origin.as_deref(), &mapping.name),
        };
        let mut places = replaced
            .iter()
            .filter_map(|old| input.columns.iter().position(|column| column.id == old.id))
            .peekable();
        let earlier = columns
            .iter()
            .rposition(|(column, _)| column.origin == step.name() && column.name == mapping.name);
        let places: Vec<usize> =
            if places.peek().is_some() { places.collect() } else { earlier.into_iter().collect() };
        if places.is_empty() {
            columns.push((step.ids.column(step.name(), &mapping.name), mapping.expr));
            continue;
        }
        for at in places {
            columns[at] = (changed(step, &columns[at].0, &mapping.name), mapping.expr.clone());
        }
    }
    Ok(vec![input.project(columns)?])
}

pub(super) fn cast(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let input = &inputs[0];
    // It only marks the rows that fail, for steps that are not supported.
    step.arguments.flag("errors")?;
    let mut columns = input.unchanged();
    for declared in step.arguments.declarations()? {
        let old = input.find(None, &declared.name).at(&declared.span)?;
        let expr = convert(
            &step.scope(input).typed(old.expr())?,
            &declared.data_type,
            declared.format.as_deref(),
        )
        .at(&declared.span)?;
        if let Some(place) = columns.iter_mut().find(|(column, _)| column.id == old.id) {
            *place = (changed(step, old, &old.name), expr);
        }
    }
    Ok(vec![input.project(columns)?])
}

/// A column that takes another's place, and still answers to its qualifiers.
fn changed(step: &mut Step, old: &StreamColumn, name: &str) -> StreamColumn {
    let passed = old.passed.iter().chain([&old.origin]).cloned().collect();
    StreamColumn { passed, ..step.ids.column(step.name(), name) }
}
