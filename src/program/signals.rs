//! SIGTERM and SIGHUP cancel the running statement, so that it deletes its drafts and spill files.

use std::sync::LazyLock;

use tokio::sync::watch::Sender;

/// The exit status, once a signal has asked the program to end. Each running statement subscribes.
static ENDING: LazyLock<Sender<Option<u8>>> = LazyLock::new(Sender::default);

pub fn exit_status() -> Option<u8> {
    *ENDING.borrow()
}

pub async fn ending() {
    _ = ENDING.subscribe().wait_for(Option::is_some).await;
}

#[cfg(unix)]
pub fn listen() -> std::io::Result<()> {
    use std::time::Duration;

    use tokio::signal::unix::{SignalKind, signal};

    /// For a statement that does not heed its cancelling.
    const GRACE: Duration = Duration::from_secs(3);

    let hangup = SignalKind::hangup();
    for kind in
        [Some(SignalKind::terminate()), (!may_be_ignored(hangup.as_raw_value())).then_some(hangup)]
    {
        let Some(kind) = kind else { continue };
        let (mut signals, status) = (signal(kind)?, 128 + kind.as_raw_value() as u8);
        // On a thread, since the runtime's may all be busy.
        std::thread::spawn(move || {
            if futures::executor::block_on(signals.recv()).is_some() {
                let is_busy = ENDING.receiver_count() > 0;
                ENDING.send_replace(Some(status));
                if is_busy {
                    std::thread::sleep(GRACE);
                }
                std::process::exit(status.into());
            }
        });
    }
    Ok(())
}

#[cfg(not(unix))]
pub fn listen() -> std::io::Result<()> {
    Ok(())
}

/// A handler would undo `nohup`. Only Linux tells which signals are ignored without `unsafe`.
#[cfg(unix)]
fn may_be_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_none_or(|mask| mask >> (signal - 1) & 1 == 1)
}
