//! Keeps a store's credentials out of errors, and so out of logs and status.
//!
//! A server may repeat any part of a request in its answer. So both the secrets that this node was given and
//! anything shaped like a credential are hidden, since some are fetched or derived by the client itself.

use std::collections::BTreeMap;

const HIDDEN: &str = "<hidden>";
/// An option, variable or parameter with one of these in its name holds a secret.
const SECRET_NAMES: [&str; 6] = ["secret", "key", "token", "credential", "password", "sig"];
const VARIABLE_PREFIXES: [&str; 4] = ["AWS_", "AZURE_", "GOOGLE_", "ALIBABA_CLOUD_"];
/// A shorter value, such as `true`, would hide parts of ordinary words.
const SHORTEST_SECRET: usize = 6;
/// A proxy may answer with a whole page.
const MAX_WORDS: usize = 80;

pub struct Secrets {
    /// The longest come first, since one may contain another.
    values: Vec<String>,
}

impl Secrets {
    /// Those in a store's options, and in the variables that the clients read.
    pub fn of(options: &BTreeMap<String, String>) -> Self {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, _)| VARIABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)));
        let mut values = Vec::new();
        for (name, value) in options.clone().into_iter().chain(variables) {
            // A SAS token is a URL's query, and an endpoint may carry one.
            let parameters = value.split(['?', '&']).filter_map(|parameter| parameter.split_once('='));
            values.extend(parameters.filter(|(name, _)| is_secret(name)).map(|(_, value)| value.to_owned()));
            values.extend(is_secret(&name).then_some(value));
        }
        values.retain(|value| value.len() >= SHORTEST_SECRET);
        values.sort_by_key(|value| std::cmp::Reverse(value.len()));
        Self { values }
    }

    pub fn hide_in(&self, text: &str) -> String {
        let text = self.values.iter().fold(text.to_owned(), |text, secret| text.replace(secret, HIDDEN));
        Vec::from_iter(text.split_whitespace().take(MAX_WORDS).map(hide_in_word)).join(" ")
    }
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAMES.iter().any(|secret| name.contains(secret))
}

/// Hides a URL's user and query, and all that follows the name of a secret parameter.
fn hide_in_word(word: &str) -> String {
    let query = word.find('?').filter(|at| at + 1 < word.len());
    let parameter = word.match_indices('=').map(|(at, _)| at).find(|at| is_secret(&word[..*at]));
    let word = match query.into_iter().chain(parameter).min() {
        Some(at) => format!("{}{HIDDEN}", &word[..=at]),
        None => word.to_owned(),
    };
    match word.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1))) {
        Some((scheme, host)) => format!("{scheme}://{HIDDEN}@{host}"),
        None => word,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn given_secrets_and_whatever_looks_like_one_are_hidden() {
        let options =
            [("sas_token", "sv=2024&sig=c2lnbmVk"), ("account_key", "hunter22"), ("region", "eu-west-1")];
        let secrets = Secrets::of(&options.map(|(name, value)| (name.into(), value.into())).into());
        for (text, shown) in [
            ("bad key hunter22 in eu-west-1", "bad key <hidden> in eu-west-1"),
            ("c2lnbmVk has expired", "<hidden> has expired"),
            ("GET https://host/a?X-Amz-Date=1&other=2 failed", "GET https://host/a?<hidden> failed"),
            ("at http://user:word@host/a", "at http://<hidden>@host/a"),
            ("AWS4 Credential=AKIA/1, Signature=beef", "AWS4 Credential=<hidden> Signature=<hidden>"),
        ] {
            assert_eq!(secrets.hide_in(text), shown);
        }
    }
}
