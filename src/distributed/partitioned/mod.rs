//! A join whose sides both go through Ballista's shuffle, so that an executor holds only its share.

pub(super) mod encoding;
pub(super) mod planning;
pub(super) mod route;
mod survey;
