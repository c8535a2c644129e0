//! Keeps credentials out of whatever is shown or stored.

/// In a plan, that of the store behind a signed URL. Only the process that opened the URL has it.
#[cfg(feature = "files")]
pub(crate) const SIGNED_SCHEME: &str = "signed";

const CLOUDS: [&str; 3] = ["AWS_", "AZURE_", "GOOGLE_"];
const SECRET_NAMES: [&str; 4] = ["KEY", "SECRET", "TOKEN", "PASSWORD"];
/// A shorter value would also be found in ordinary words.
const SHORTEST_SECRET: usize = 6;
const HIDDEN: &str = "***";

/// Takes a scheme or a whole URL.
pub(crate) fn is_http(url: &str) -> bool {
    url.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("http"))
}

/// The user and password, and what follows their `@`. `rest` is a URL behind its `://`.
pub(crate) fn split_credentials<'a>(scheme: &str, rest: &'a str) -> Option<(&'a str, &'a str)> {
    let authority = &rest[..rest.find(['/', '?']).unwrap_or(rest.len())];
    let host = authority.rsplit('@').next().unwrap_or(authority);
    let is_port = |port: &str| is_http(scheme) && port.parse::<u16>().is_ok();
    let is_host = !host.contains(':')
        || host.starts_with('[')
        || host.split_once(':').is_some_and(|(_, port)| is_port(port));
    // A password with a slash or a question mark leaves no host where one should be.
    let at = match is_host {
        true => authority.rfind('@'),
        false => {
            let first = rest[authority.len()..].find('@').map(|at| at + authority.len())?;
            let end = rest[first..].find('/').map_or(rest.len(), |at| at + first);
            rest[..end].rfind('@')
        }
    }?;
    // Azure writes a container where others write a user.
    (rest[..at].contains(':') || is_http(scheme)).then(|| (&rest[..at], &rest[at + 1..]))
}

/// Without a password or a query, which may hold a signature.
pub(crate) fn public_url(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let rest = split_credentials(scheme, rest).map_or(rest, |(_, rest)| rest);
    // Elsewhere, a question mark may be a glob's.
    let is_query = |&at: &usize| {
        let is_name = |name: &str| !name.is_empty() && !name.contains(['/', '?', '*']);
        is_http(scheme) || rest[at + 1..].split_once('=').is_some_and(|(name, _)| is_name(name))
    };
    let query = rest.match_indices('?').map(|(at, _)| at).find(is_query);
    format!("{scheme}://{}", &rest[..query.unwrap_or(rest.len())])
}

/// For showing only. It also hides what may be a password or a port and a path, as in `me:123/4@host`.
pub(crate) fn shown_url(url: &str) -> String {
    let (public, parts) = (public_url(url), url.split_once("://"));
    let Some((scheme, rest)) = parts.filter(|_| public.contains('@')) else { return public };
    match (rest.split('/').next().is_some_and(|start| start.contains(':')), public.rsplit_once('@'))
    {
        (true, Some((_, host))) => format!("{scheme}://{HIDDEN}@{host}"),
        _ => public,
    }
}

/// A URL in SQL's quotes ends with them, and so may hold spaces and other quotes.
fn with_public_quoted_urls(mut text: &str) -> String {
    let mut public = String::new();
    while let Some((before, after)) = text.split_once('\'') {
        public.extend([before, "'"]);
        text = after;
        if after.trim_start_matches(|next: char| next.is_ascii_alphanumeric()).starts_with("://") {
            let end = after.replace("''", "  ").find('\'').unwrap_or(0);
            public += &shown_url(&after[..end]);
            text = &after[end..];
        }
    }
    public + text
}

/// Hides the secrets in URLs, and those of the environment.
pub fn without_secrets(text: &str) -> String {
    let (text, is_edge) = (with_public_quoted_urls(text), |next: char| {
        next.is_whitespace() || "'\"<>".contains(next)
    });
    let words = text.split_inclusive(is_edge).map(|word| {
        let url = word.trim_end_matches(|last| is_edge(last) || ":,;)".contains(last));
        shown_url(url) + &word[url.len()..]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_may_have_any_characters() {
        for (text, public) in [
            ("FROM 's3://id:a/b?c@bucket/x.csv'", "FROM 's3://bucket/x.csv'"),
            ("FROM 'https://me:a b''c@d\"@host/x?k=1 2' t", "FROM 'https://host/x' t"),
            ("at HTTP://me:a@host/a.csv?sig.", "at HTTP://host/a.csv"),
            ("http://me:123/4@host/a.csv", "http://***@host/a.csv"),
            ("http://me:ab@cd/e@host/a.csv", "http://***@host/a.csv"),
            ("s3://bucket/year=202?/month=1/*", "s3://bucket/year=202?/month=1/*"),
            ("abfss://box@account/x?sv=1&sig=2", "abfss://box@account/x"),
        ] {
            assert_eq!(without_secrets(text), public);
        }
    }
}
