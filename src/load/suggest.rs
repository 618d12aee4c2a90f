//! Likely fixes for a name that is not known.

/// The one of `known` that `wrong` is a slip of the keyboard for. Another word that only looks alike is none.
pub fn nearest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let wrong_letters = letters(wrong);
    let most_slips = match wrong_letters.len() {
        0..3 => 0,
        3..8 => 1,
        _ => 2,
    };
    // The second count chooses between two spellings of one name.
    let slips = |name: &str| {
        (strsim::osa_distance(&wrong_letters, &letters(name)), strsim::osa_distance(wrong, name))
    };
    let mut near: Vec<_> = known.into_iter().map(|name| (slips(name.as_ref()), name)).collect();
    let fewest = near.iter().map(|(slips, _)| *slips).min().filter(|fewest| fewest.0 <= most_slips)?;
    near.retain(|(slips, _)| *slips == fewest);
    near.pop().filter(|_| near.is_empty()).map(|(_, name)| name)
}

/// The one of `known` that looks most like `wrong`. It casts a wider net, for where a slip must not go unnoticed.
pub fn lookalike<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let likeness = |name: &S| {
        (strsim::jaro_winkler(&wrong.to_lowercase(), &name.as_ref().to_lowercase()) * 100.0) as u32
    };
    known.into_iter().max_by_key(likeness).filter(|name| likeness(name) >= 82)
}

/// Suggests the one of `known` that was likely meant, or lists them.
pub fn suggest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    match nearest(wrong, &known).or_else(|| completion(wrong, &known)) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None if known.is_empty() => "define it first".to_owned(),
        None => format!("use one of: {}", known.join(", ")),
    }
}

/// The only name that begins with `wrong`, as `client_secret_file` does with `client_secret`.
fn completion<'a>(wrong: &str, known: &'a [String]) -> Option<&'a String> {
    let start = letters(wrong);
    let mut longer = known.iter().filter(|name| start.len() >= 4 && letters(name).starts_with(&start));
    longer.next().filter(|_| longer.next().is_none())
}

/// So that `jwksUrl`, `jwks-url` and `JWKS_URL` are spellings of one name.
fn letters(name: &str) -> String {
    name.to_lowercase().replace(['_', '-'], "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_suggested_only_when_it_is_likely_right() {
        let known =
            ["audience", "cookie_name", "client_secret_file", "jwks_url", "jwks_file", "min_a", "min_b"];
        for (wrong, meant) in [
            ("audeince", Some("audience")),
            ("audiences", Some("audience")),
            ("jwksUri", Some("jwks_url")),
            ("client_secret", Some("client_secret_file")),
            ("any_audience", None),
            ("cookie_domain", None),
            ("cookie_path", None),
            ("client_cert_file", None),
            ("jwks", None),
            ("min_c", None),
        ] {
            let fix = suggest(wrong, known);
            let suggested = fix.strip_prefix("did you mean `").map(|rest| rest.trim_end_matches("`?"));
            assert_eq!(suggested, meant, "{wrong}");
        }
    }
}
