//! Runs sqllogictest files with the extension registered and hints followed.
//!
//! ```text
//! cargo run --example slt -- FILE...              checks each record
//! cargo run --example slt -- --complete FILE...   writes the results into the files
//! cargo run --example slt -- --compare FILE...    compares with a session without the extension
//! ```

mod compare;
mod engine;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use sqllogictest::{Runner, default_column_validator, default_normalizer, default_validator};

use compare::Tally;
use engine::Engine;

const USAGE: &str = "usage: slt [--complete | --compare] FILE...";
/// DataFusion's own files hold expressions that need more than the default in a debug build.
const STACK_BYTES: usize = 64 << 20;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let mut files: Vec<String> = std::env::args().skip(1).collect();
    let flag = files.first().is_some_and(|first| first.starts_with('-')).then(|| files.remove(0));
    if files.is_empty() || !matches!(flag.as_deref(), None | Some("--complete" | "--compare")) {
        eprintln!("{USAGE}");
        return Ok(ExitCode::from(2));
    }
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let runner = std::thread::Builder::new().stack_size(STACK_BYTES);
    let passed = runner.spawn(move || runtime.block_on(run(flag.as_deref(), &files)))?.join();
    Ok(if passed.unwrap_or(false) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn run(flag: Option<&str>, files: &[String]) -> bool {
    let (mut tally, mut failed) = (Tally::default(), 0);
    for file in files {
        let path = Path::new(file);
        let result = match flag {
            _ if !path.is_file() => Err("there is no such file".into()),
            Some("--compare") => tally.add_file(path).await,
            Some(_) => {
                let mut runner = Runner::new(Engine::connect);
                runner
                    .update_test_file(
                        path,
                        " ",
                        default_validator,
                        default_normalizer,
                        default_column_validator,
                    )
                    .await
            }
            None => engine::run_file(path).await.map_err(Into::into),
        };
        if let Err(error) = result {
            eprintln!("{file}: {error}");
            failed += 1;
        }
    }
    match flag {
        Some("--compare") => println!("{tally}"),
        _ => println!("{} of {} files passed", files.len() - failed, files.len()),
    }
    failed + tally.different == 0
}
