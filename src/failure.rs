//! Errors as a person should read them.

use datafusion::common::DataFusionError;

use crate::secrets::without_secrets;

const BUG_REPORT: &str = "This issue was likely caused by a bug";
const NO_SIGNATURE: &str = "No function matches";
/// All that DataFusion's writers of text say of a failure.
pub const FAILED_WRITE: &str = "while finalizing writes";
/// What DataFusion says, and the way out.
const ADVICE: [(&str, &str); 2] = [
    (FAILED_WRITE, "most likely there is no space left on the device, or too many files are open"),
    (
        "to Timestamp(ns): converted value exceeds",
        "nanoseconds end in 2262; give both times as arrow_cast(x, 'Timestamp(µs)')",
    ),
];

/// Arrow's and Parquet's readers panic on some damaged files.
#[cfg(feature = "files")]
pub async fn catching<T>(
    work: impl Future<Output = Result<T, DataFusionError>>,
) -> Result<T, DataFusionError> {
    futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(work)).await.unwrap_or_else(
        |panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let check = text.or(panic.downcast_ref().copied()).unwrap_or("no message");
            datafusion::common::exec_err!(
                "a file is damaged, or this is a bug; an internal check failed: {check}"
            )
        },
    )
}

/// One line, unless it quotes a script.
pub fn describe(error: &DataFusionError) -> String {
    let text = match error.find_root() {
        DataFusionError::Plan(report) if report.contains("--> ") => return without_secrets(report),
        DataFusionError::SQL(cause, _) => cause.to_string(),
        DataFusionError::Execution(message) | DataFusionError::Plan(message) => message.clone(),
        DataFusionError::IoError(cause) => cause.to_string(),
        other => other.strip_backtrace(),
    };
    // DataFusion files many mistakes in a query as its own.
    let lines = text.lines().map(|line| match line.split_once(BUG_REPORT) {
        Some((before, after)) => {
            [before, after.find(NO_SIGNATURE).map_or("", |at| &after[at..])].concat()
        }
        None => line.into(),
    });
    let lines: Vec<String> =
        lines.map(|line| line.trim().into()).filter(|line: &String| !line.is_empty()).collect();
    let text = without_secrets(&lines.join(" "));
    let text = match text.find(NO_SIGNATURE).filter(|_| text.contains("Internal error")) {
        Some(at) => &text[at..],
        None => &text,
    };
    let text = without_syntax_tree(text)
        .replace("ast node in sqltorel:", "SQL:")
        .replace("ast node", "SQL:");
    let text = without_far_suggestion(&text).to_string();
    match ADVICE.iter().find(|(sign, advice)| text.contains(sign) && !text.contains(advice)) {
        Some((_, advice)) => format!("{text}; {advice}"),
        None => text,
    }
}

/// DataFusion suggests the nearest function's name, however far that is.
fn without_far_suggestion(text: &str) -> &str {
    let Some((start, suggested)) = text.split_once(". Did you mean '") else { return text };
    let (Some((_, written)), Some((suggested, _))) =
        (start.split_once("Invalid function '"), suggested.split_once('\''))
    else {
        return text;
    };
    let written = written.trim_end_matches('\'');
    if strsim::osa_distance(written, suggested) <= (written.len() / 4).max(1) {
        text
    } else {
        start
    }
}

/// Of a Rust value such as `Pivot { table: … }` or `Semi(On(…))`, only the name stays.
fn without_syntax_tree(text: &str) -> &str {
    let name_before = |at: usize| {
        text[..at].rsplit(|next: char| !next.is_ascii_alphanumeric()).next().unwrap_or("")
    };
    let is_type = |at: usize| {
        name_before(at).starts_with(char::is_uppercase) && !name_before(at).starts_with("Interval")
    };
    let has_field =
        |at: usize| text[at + 3..].split(' ').next().is_some_and(|word| word.ends_with(':'));
    let Some((brace, _)) = text.match_indices(" { ").find(|&(at, _)| is_type(at) && has_field(at))
    else {
        return text;
    };
    let mut open = vec![];
    for (at, bracket) in text[..brace].match_indices(['(', ')']) {
        if bracket == "(" { open.push(at) } else { _ = open.pop() }
    }
    &text[..open.into_iter().find(|&at| is_type(at)).unwrap_or(brace)]
}
