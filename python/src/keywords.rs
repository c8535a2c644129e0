//! Puts Python's keywords in place of the shell's flags in a message.

const READ: &str = "--read ";
const TABLE: &str = "--table ";

/// `--read t.header=true` becomes `header="true"`, and `--table t=PATH` a call of `register`.
pub fn with_keywords(mut message: &str) -> String {
    let mut text = String::new();
    while let Some(at) = [READ, TABLE].into_iter().filter_map(|flag| message.find(flag)).min() {
        let (before, flagged) = message.split_at(at);
        let flag = if flagged.starts_with(READ) { READ } else { TABLE };
        let (argument, rest) = first_word(&flagged[flag.len()..]);
        text += before;
        message = match argument.split_once('=') {
            Some((name, path)) if flag == TABLE => {
                text += &format!("register({name:?}, {path})");
                rest
            }
            Some((name, value)) => {
                text += &format!("{}={value:?}", name.rsplit('.').next().unwrap_or(name));
                rest
            }
            None => {
                text += "the keywords of register()";
                &flagged[flag.len() - 1..]
            }
        };
    }
    text + message
}

/// As a shell would read it, without the punctuation of the sentence around it.
fn first_word(text: &str) -> (String, &str) {
    if let Some(quoted) = text.strip_prefix('\'')
        && let Some(end) = quoted.replace(r"'\''", "    ").find('\'')
    {
        return (quoted[..end].replace(r"'\''", "'"), &quoted[end + 1..]);
    }
    let word = text.split(char::is_whitespace).next().unwrap_or(text).trim_end_matches([',', ';']);
    (word.into(), &text[word.len()..])
}
