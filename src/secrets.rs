//! Keeps credentials out of whatever is shown or stored.

/// In a plan, that of the store behind a signed URL. Only the process that opened the URL has it.
#[cfg(feature = "files")]
pub(crate) const SIGNED_SCHEME: &str = "signed";

const CLOUDS: [&str; 3] = ["AWS_", "AZURE_", "GOOGLE_"];
const SECRET_NAMES: [&str; 4] = ["KEY", "SECRET", "TOKEN", "PASSWORD"];
/// A shorter value would also be found in ordinary words.
const SHORTEST_SECRET: usize = 6;
const HIDDEN: &str = "***";

/// Without a password or a query, which may hold a signature.
pub(crate) fn public_url(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let (host, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    // Azure writes a container where others write a user.
    let host = host
        .rsplit_once('@')
        .filter(|(user, _)| user.contains(':') || scheme.starts_with("http"))
        .map_or(host, |(_, host)| host);
    // Elsewhere, a question mark may be a glob's.
    let query =
        path.split_once('?').filter(|(_, query)| query.contains('=') || scheme.starts_with("http"));
    format!("{scheme}://{host}{}", query.map_or(path, |(path, _)| path))
}

/// Hides the secrets in URLs, and those of the environment.
pub fn without_secrets(text: &str) -> String {
    let is_edge = |next: char| next.is_whitespace() || "'\"<>".contains(next);
    let words = text.split_inclusive(is_edge).map(|word| {
        let url = word.trim_end_matches(|last| is_edge(last) || ":,;)".contains(last));
        public_url(url) + &word[url.len()..]
    });
    let mut text: String = words.collect();
    for (name, value) in std::env::vars_os() {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        let is_secret = CLOUDS.iter().any(|cloud| name.starts_with(cloud))
            && SECRET_NAMES.iter().any(|kind| name.contains(kind));
        if is_secret && value.len() >= SHORTEST_SECRET {
            text = text.replace(value.as_ref(), HIDDEN);
        }
    }
    text
}
