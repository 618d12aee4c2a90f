//! Likely fixes for a name that is not known.

/// The one of `known` that `wrong` is most likely a slip for.
pub fn nearest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let likeness = |name: &S| {
        (strsim::jaro_winkler(&wrong.to_lowercase(), &name.as_ref().to_lowercase()) * 100.0) as u32
    };
    known.into_iter().max_by_key(likeness).filter(|name| likeness(name) >= 82)
}

/// Suggests the nearest of `known`, or lists them.
pub fn suggest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    match nearest(wrong, &known) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None if known.is_empty() => "define it first".to_owned(),
        None => format!("use one of: {}", known.join(", ")),
    }
}
