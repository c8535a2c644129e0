//! "Did you mean" for a name that is close to a known one.

/// Longer text is no slip of the pen, and comparing it would be slow.
const MAX_NAME_BYTES: usize = 256;

/// The nearest of `known`, if it is close.
pub(crate) fn closest<'a>(
    written: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let written = Some(written.to_lowercase()).filter(|name| name.len() <= MAX_NAME_BYTES)?;
    let distance = |name: &str| strsim::osa_distance(&written, &name.to_lowercase());
    let allowed = written.chars().count().div_ceil(3).min(3);
    known.into_iter().min_by_key(|name| distance(name)).filter(|name| distance(name) <= allowed)
}

/// The end of a message, if any of `known` is close.
pub(crate) fn did_you_mean<'a>(
    written: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    closest(written, known).map(|name| format!("; did you mean {name}?"))
}
