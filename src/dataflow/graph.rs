//! Which steps a stream depends on, in an order in which they can be lowered.

use std::collections::{HashMap, HashSet};

use super::fault::{Checked, Fault};
use super::script::{Script, StreamName};

/// The longest chain of steps, which DataFusion runs as calls within calls.
const MAX_CHAIN: usize = 250;
/// A step is planned once for each path to it, so branches that meet again multiply.
const MAX_PLANNED_STEPS: usize = 5000;

pub(super) struct Needs<'a> {
    /// Each after its inputs.
    pub steps: Vec<usize>,
    /// The sources among them, and the inputs that no statement defines.
    pub tables: Vec<&'a str>,
}

#[derive(Clone, Copy)]
struct Extent {
    chain: usize,
    planned: usize,
}

struct Walk<'a> {
    script: &'a Script,
    path: Vec<usize>,
    done: HashMap<usize, Extent>,
    needs: Needs<'a>,
}

pub(super) fn needs<'a>(script: &'a Script, wanted: &'a [StreamName]) -> Checked<Needs<'a>> {
    let mut walk = Walk {
        script,
        path: vec![],
        done: HashMap::new(),
        needs: Needs { steps: vec![], tables: vec![] },
    };
    wanted.iter().try_for_each(|name| walk.visit(name).map(drop))?;
    Ok(walk.needs)
}

/// The steps whose rows reach more than one place: through the script's steps, or as the wanted streams.
pub(super) fn shared_steps(script: &Script, wanted: &[StreamName]) -> HashSet<usize> {
    let inputs_of = |step: usize| {
        script.statements[step]
            .inputs
            .iter()
            .chain(&script.statements[step].caches)
            .filter_map(|input| script.find(&input.step))
    };
    let also_wanted =
        wanted.iter().filter_map(|name| script.find(&name.step)).filter(|_| wanted.len() > 1);
    let mut seen = HashSet::new();
    let mut pending: Vec<usize> = (0..script.statements.len())
        .flat_map(inputs_of)
        .chain(also_wanted)
        .filter(|&step| !seen.insert(step))
        .collect();
    let mut shared = HashSet::new();
    while let Some(step) = pending.pop() {
        if shared.insert(step) {
            pending.extend(inputs_of(step));
        }
    }
    shared
}

impl<'a> Walk<'a> {
    fn visit(&mut self, name: &'a StreamName) -> Checked<Extent> {
        let refuse = |message: String| Err(Fault::new(message).at(name.span.clone()));
        let too_long =
            || refuse(format!("more than the limit of {MAX_CHAIN} steps follow one another"));
        let Some(step) = self.script.find(&name.step) else {
            self.needs.tables.push(&name.step);
            return Ok(Extent { chain: 1, planned: 1 });
        };
        if let Some(extent) = self.done.get(&step) {
            return Ok(*extent);
        }
        if let Some(start) = self.path.iter().position(|&earlier| earlier == step) {
            let cycle = self.path[start..]
                .iter()
                .chain([&step])
                .rev()
                .map(|&step| self.script.statements[step].name.as_str());
            return refuse(format!(
                "these steps form a cycle: {}",
                cycle.collect::<Vec<_>>().join(" ~> ")
            ));
        }
        if self.path.len() >= MAX_CHAIN {
            return too_long();
        }
        let statement = &self.script.statements[step];
        let mut extent = Extent { chain: 1, planned: 1 };
        self.path.push(step);
        for input in statement.inputs.iter().chain(&statement.caches) {
            let below = self.visit(input)?;
            extent = Extent {
                chain: extent.chain.max(below.chain + 1),
                planned: extent.planned + below.planned,
            };
        }
        self.path.pop();
        if extent.chain > MAX_CHAIN {
            return too_long();
        }
        if extent.planned > MAX_PLANNED_STEPS {
            return refuse(format!(
                "counting each use of a stream, this is more than the limit of {MAX_PLANNED_STEPS} steps"
            ));
        }
        self.needs.tables.extend((statement.kind == "source").then_some(statement.name.as_str()));
        self.needs.steps.push(step);
        self.done.insert(step, extent);
        Ok(extent)
    }
}
