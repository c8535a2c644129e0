//! Distinguishes an index that declines its input from one that has failed.
//!
//! After a refusal the join falls back to scanning the rows. Any other error ends the query.

use std::error::Error;
use std::fmt::{self, Display};

use datafusion::common::{DataFusionError, Result};

#[derive(Debug)]
struct Refusal(String);

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Refusal {}

/// The error for input that an index cannot take, such as an invalid pattern. The scan that follows
/// raises an error only for pairs on which the condition itself does.
pub(crate) fn refusal(reason: impl Display) -> DataFusionError {
    DataFusionError::External(Box::new(Refusal(reason.to_string())))
}

/// Turns a [`refusal`] into `None`. Any other error is passed on, so that a scan never hides a bug.
pub(crate) fn unless_refused<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(DataFusionError::External(cause)) if cause.is::<Refusal>() => {
            log::debug!("a join scans rows that its index refuses: {cause}");
            Ok(None)
        }
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use datafusion::common::internal_err;

    use super::*;

    #[test]
    fn only_a_refusal_is_passed_over() {
        assert_eq!(unless_refused(Ok(1)).unwrap(), Some(1));
        assert_eq!(unless_refused::<u8>(Err(refusal("too many"))).unwrap(), None);
        assert!(unless_refused::<u8>(internal_err!("a bug")).is_err());
        assert!(unless_refused::<u8>(Err(DataFusionError::External("other".into()))).is_err());
    }
}
