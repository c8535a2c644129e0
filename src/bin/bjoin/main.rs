//! `bjoin`, a SQL shell with the extension registered.

mod arguments;
mod failure;
mod flow;
mod print;
mod shell;
mod sink;
mod statements;
mod tables;

use std::process::ExitCode;

use arguments::{Arguments, Command};
use datafusion::common::Result;
use shell::Shell;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// DataFusion recurses over expressions, some of it without a guard.
const STACK_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    let arguments = match Arguments::from_command_line() {
        Ok(arguments) => arguments,
        Err(status) => return status,
    };
    match run_on_runtime(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if failure::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            failure::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run_on_runtime(arguments: Arguments) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let shell = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(move || runtime.block_on(run(arguments)))?;
    shell.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

async fn run(arguments: Arguments) -> Result<()> {
    let shell = Shell::new(&arguments)?;
    if let Some(Command::Flow(flow)) = &arguments.command {
        return flow::run(&shell.context, flow, &arguments.tables, arguments.format).await;
    }
    for table in &arguments.tables {
        tables::register(&shell.context, table.name.as_str().into(), &table.path, &|_| false)
            .await?;
    }
    for script in &arguments.commands {
        shell.run_script(script).await?;
    }
    for path in &arguments.files {
        shell.run_script(&statements::read_script(path)?).await?;
    }
    if arguments.commands.is_empty() && arguments.files.is_empty() {
        shell.run_standard_input().await?;
    }
    Ok(())
}
