//! Finds the script in a file: plain text, an exported flow, or an ARM template.

use std::path::Path;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use serde_json::Value;

use super::fault::Text;
use crate::encoding::read_script;
use crate::suggest::did_you_mean;

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_SCRIPT_BYTES: usize = 4 << 20;

pub(super) fn read(path: &Path) -> Result<String> {
    read_script(path, MAX_FILE_BYTES)
}

pub(super) fn script_in(name: &str, document: &str, wanted: Option<&str>) -> Result<Text> {
    let document = document.trim_start_matches('\u{feff}');
    let text = if document.trim_start().starts_with('{') {
        let json: Value = serde_json::from_str(document).map_err(|cause| {
            plan_datafusion_err!(
                "{name}:{}:{}: this is not valid JSON: {cause}",
                cause.line(),
                cause.column()
            )
        })?;
        let (flow, content) = choose(name, flows_in(&json), wanted)?;
        Text { name: format!("{name}[{flow}]"), content }
    } else if let Some(wanted) = wanted {
        return plan_err!("{name} is a plain script, so it has no flow '{wanted}' to pick");
    } else {
        Text { name: name.into(), content: document.into() }
    };
    if text.content.len() > MAX_SCRIPT_BYTES {
        return plan_err!(
            "{name}: the script is larger than the limit of {} MiB",
            MAX_SCRIPT_BYTES >> 20
        );
    }
    Ok(Text { content: text.content.replace("\r\n", "\n").replace('\r', "\n"), ..text })
}

/// The name and the script of each flow.
fn flows_in(json: &Value) -> Vec<(String, String)> {
    let properties = json.get("properties").unwrap_or(json);
    let details = properties.get("typeProperties").unwrap_or(properties);
    let lines = details["scriptLines"]
        .as_array()
        .and_then(|lines| lines.iter().map(Value::as_str).collect::<Option<Vec<_>>>());
    let script = lines
        .map(|lines| lines.join("\n"))
        .or_else(|| details["script"].as_str().map(String::from));
    // Other resources, such as activities, have scripts in other languages.
    let is_flow = properties["type"]
        .as_str()
        .is_none_or(|kind| matches!(kind, "MappingDataFlow" | "Flowlet"));
    if let Some(script) = script.filter(|_| is_flow) {
        // A template writes the name as [concat(parameters('factoryName'), '/Name')].
        let name = json["name"].as_str().unwrap_or("flow").rsplit('/').next().unwrap_or_default();
        return vec![(name.trim_end_matches(['\'', ')', ']']).into(), script)];
    }
    json["resources"].as_array().into_iter().flatten().flat_map(flows_in).collect()
}

fn choose(
    file: &str,
    mut flows: Vec<(String, String)>,
    wanted: Option<&str>,
) -> Result<(String, String)> {
    let names = || flows.iter().map(|(name, _)| name.as_str());
    let listed = names().collect::<Vec<_>>().join(", ");
    let at = match wanted {
        _ if flows.is_empty() => return plan_err!("{file} holds no data flow script"),
        None if flows.len() == 1 => 0,
        None => return plan_err!("{file} holds several flows; pick one with --flow: {listed}"),
        Some(wanted) => {
            names().position(|name| name.eq_ignore_ascii_case(wanted)).ok_or_else(|| {
                let suggestion =
                    did_you_mean(wanted, names()).unwrap_or_else(|| format!("; it has {listed}"));
                plan_datafusion_err!("{file} has no flow '{wanted}'{suggestion}")
            })?
        }
    };
    Ok(flows.swap_remove(at))
}
