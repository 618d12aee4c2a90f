//! A tool's name or a resource's URI, as it may stand in the log.

/// Without the parts of a URI that can hold a secret: the user and password, the query and the fragment.
pub fn loggable(name: &str) -> String {
    let name = name.split(['?', '#']).next().unwrap_or_default();
    let Some((scheme, rest)) = name.split_once("://") else { return name.into() };
    let authority = rest.split('/').next().unwrap_or_default();
    let host = authority.rfind('@').map_or(0, |at| at + 1);
    format!("{scheme}://{}", &rest[host..])
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_can_hold_a_secret_is_left_out() {
        for (name, shown) in [
            ("search", "search"),
            ("postgres://u:p@ss@db/x#token", "postgres://db/x"),
            ("file:///mail/a@b?key=1", "file:///mail/a@b"),
        ] {
            assert_eq!(super::loggable(name), shown);
        }
    }
}
