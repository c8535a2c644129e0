//! One execution: what its partitions share, and what each does.

pub(super) mod broadcast;
pub(super) mod collect;
pub(super) mod deadline;
pub(super) mod execution;
pub(super) mod on_disk;
pub(super) mod partition;
pub(super) mod stream;
