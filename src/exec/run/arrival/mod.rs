//! Reading the inputs, until one side can be held.

pub(crate) mod deadline;
pub(crate) mod lanes;
pub(crate) mod race;
