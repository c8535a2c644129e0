//! The `bjoin` command.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    datafusion_broadcast_join::run_program(std::env::args_os().collect()).into()
}
