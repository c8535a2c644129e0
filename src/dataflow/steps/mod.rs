//! Lowers the steps of a flow, each after its inputs.

mod aggregate;
mod arguments;
mod columns;
mod join;
mod lookup;
mod rows;
mod rules;
mod sides;
mod source;

use std::collections::HashMap;

use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

use arguments::Arguments;
pub(super) use source::declared_schema;

use super::expression::Scope;
use super::fault::{At, Checked, Fault, fail};
use super::parameters::Constants;
use super::script::{Script, Statement, StreamName};
use super::stream::{Ids, Stream};

/// The streams of a step's outputs: one, unless it is a split.
type Outputs = Vec<Stream>;
type Lower = fn(&mut Step, Vec<Stream>) -> Checked<Outputs>;

/// Each kind of step, with the least and the greatest number of its inputs.
const KINDS: [(&str, usize, usize, Lower); 13] = [
    ("source", 0, 0, source::source),
    ("join", 2, 2, join::join),
    ("lookup", 2, 2, lookup::lookup),
    ("exists", 2, 2, join::exists),
    ("select", 1, 1, columns::select),
    ("derive", 1, 1, columns::derive),
    ("cast", 1, 1, columns::cast),
    ("sink", 1, 1, columns::sink),
    ("filter", 1, 1, rows::filter),
    ("sort", 1, 1, rows::sort),
    ("split", 1, 1, rows::split),
    ("union", 2, usize::MAX, rows::union),
    ("aggregate", 1, 1, aggregate::aggregate),
];

/// One step, and what lowering it needs.
struct Step<'a> {
    statement: &'a Statement,
    arguments: Arguments<'a>,
    constants: &'a Constants<'a>,
    tables: &'a HashMap<String, LogicalPlan>,
    ids: &'a mut Ids,
    warnings: &'a mut Vec<Fault>,
}

impl<'a> Step<'a> {
    fn name(&self) -> &'a str {
        &self.statement.name
    }

    fn scope<'b>(&self, stream: &'b Stream) -> Scope<'b>
    where
        'a: 'b,
    {
        Scope::new(self.constants, stream)
    }
}

pub(super) struct Lowering<'a> {
    script: &'a Script,
    tables: HashMap<String, LogicalPlan>,
    lowered: HashMap<usize, Outputs>,
    ids: Ids,
}

impl<'a> Lowering<'a> {
    /// Returns the plan of the wanted stream, and warnings.
    pub fn run(
        script: &'a Script,
        parameters: &HashMap<String, String>,
        state: &SessionState,
        tables: HashMap<String, LogicalPlan>,
        steps: &[usize],
        wanted: &StreamName,
    ) -> Checked<(LogicalPlan, Vec<Fault>)> {
        let constants = Constants::new(script, parameters, state)?;
        parameters.keys().try_for_each(|given| constants.parameter(given).map(drop))?;
        let mut this = Self { script, tables, lowered: HashMap::new(), ids: Ids::default() };
        let mut warnings = vec![];
        for &step in steps {
            let statement = &script.statements[step];
            let outputs = this.lower(statement, &constants, &mut warnings).at(&statement.span)?;
            this.lowered.insert(step, outputs);
        }
        Ok((this.stream(wanted)?.into_output()?, warnings))
    }

    fn lower(
        &mut self,
        statement: &Statement,
        constants: &Constants,
        warnings: &mut Vec<Fault>,
    ) -> Checked<Outputs> {
        let kind = &statement.kind;
        let &(_, least, most, lower) =
            KINDS.iter().find(|(known, ..)| known == kind).ok_or_else(|| {
                Fault::unknown("unsupported step", kind, KINDS.map(|(known, ..)| known))
            })?;
        let count = statement.inputs.len();
        if !(least..=most).contains(&count) {
            let more = if least < most { " or more" } else { "" };
            return fail(format!(
                "this is an incomplete flow: {kind} takes {least}{more} input streams, not {count}"
            ));
        }
        if statement.outputs.is_empty() == (kind == "split") {
            return fail(
                "a split, and no other step, names its outputs, as in ~> Name@(first, second)",
            );
        }
        let inputs =
            statement.inputs.iter().map(|input| self.stream(input)).collect::<Checked<_>>()?;
        let arguments = Arguments::new(self.script.arguments(statement)?, constants);
        let mut step = Step {
            statement,
            arguments,
            constants,
            tables: &self.tables,
            ids: &mut self.ids,
            warnings,
        };
        let outputs = lower(&mut step, inputs)?;
        step.arguments.refuse_the_rest(kind)?;
        Ok(outputs)
    }

    fn stream(&mut self, name: &StreamName) -> Checked<Stream> {
        let Some(step) = self.script.find(&name.step) else {
            let unknown = || {
                Fault::unknown("there is no step or table", &name.to_string(), self.script.names())
                    .at(name.span.clone())
            };
            let table = self
                .tables
                .get(&name.step)
                .filter(|_| name.output.is_none())
                .ok_or_else(unknown)?;
            return source::whole_table(&name.step, table, &mut self.ids);
        };
        let outputs = &self.script.statements[step].outputs;
        let at = match &name.output {
            None => outputs.is_empty().then_some(0),
            Some(wanted) => outputs.iter().position(|output| output.eq_ignore_ascii_case(wanted)),
        };
        let found = at.and_then(|at| self.lowered.get(&step)?.get(at));
        found.cloned().ok_or_else(|| {
            let streams: Vec<String> =
                outputs.iter().map(|output| format!("{}@{output}", name.step)).collect();
            let known = if streams.is_empty() { name.step.clone() } else { streams.join(" or ") };
            Fault::new(format!("there is no stream '{name}'; did you mean {known}?"))
                .at(name.span.clone())
        })
    }
}
