//! The ways in which servers read a path or a form, written apart from the code that they are to check.

use percent_encoding::percent_decode_str;

type Step = fn(&str) -> String;

/// The decoded path under each kind of server.
pub fn of(raw: &str) -> Vec<String> {
    let servers: [&[Step]; 6] = [
        // Routes on the segments as written.
        &[decode_within_segments],
        // Decodes, then tidies, as nginx does.
        &[decode, merge_slashes, resolve_dots],
        // Drops `;params` first, as servlet containers do.
        &[drop_params, decode, merge_slashes, resolve_dots],
        // One behind the other.
        &[decode, drop_params, merge_slashes, resolve_dots],
        // Takes a backslash for a slash.
        &[decode, |path| path.replace('\\', "/"), resolve_dots],
        // Ends at a NUL or a fragment.
        &[
            |path| path.split('#').take(1).collect(),
            decode,
            |path| path.split('\0').take(1).collect(),
            resolve_dots,
        ],
    ];
    servers.iter().map(|steps| steps.iter().fold(raw.to_owned(), |path, step| step(&path))).collect()
}

/// Whether `policy.yaml` lets a GET of this path through without a credential.
pub fn is_public(path: &str) -> bool {
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    match segments[..] {
        ["public", "admin", ..] => false,
        ["public", ..] | ["icon"] | [_, "logo"] => true,
        // Routes, unlike public paths, also match with spare slashes and `;params` at the end.
        ["optional", ref rest @ ..] => rest.iter().any(|segment| !segment.is_empty()),
        _ => false,
    }
}

/// Every value that some server could take for the field `amount`.
pub fn amounts_in_form(form: &str) -> Vec<String> {
    let pairs = form.split('&').chain(form.split(['&', ';']));
    let fields = pairs.flat_map(|pair| form_urlencoded::parse(pair.as_bytes()));
    fields.filter(|(name, _)| is_amount(name)).map(|(_, value)| value.into_owned()).collect()
}

/// The same for a server that splits at `--B` wherever it stands, and takes a bare line feed for a line's end.
pub fn amounts_in_upload(upload: &str) -> Vec<String> {
    let amount = |part: &str| {
        let (head, content) = part.split_once("\n\n")?;
        let head = head.to_ascii_lowercase();
        let names = head.split([';', '\n']).filter_map(|parameter| parameter.trim().strip_prefix("name"));
        let mut names =
            names.map(|name| decode(name.trim_matches(['*', '=', '"', '\'', ' '])).replace('\\', ""));
        names.any(|name| is_amount(&name)).then(|| content.strip_suffix('\n').unwrap_or(content).to_owned())
    };
    upload.replace("\r\n", "\n").split("--B").filter_map(amount).collect()
}

fn is_amount(name: &str) -> bool {
    let first = name.trim_start_matches([' ', '[']).split(['[', ']', '\0']).next();
    first.is_some_and(|first| first.eq_ignore_ascii_case("amount"))
}

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into()
}

fn decode_within_segments(path: &str) -> String {
    path.split('/').map(|segment| decode(segment).replace('/', "%2F")).collect::<Vec<_>>().join("/")
}

fn drop_params(path: &str) -> String {
    path.split('/').filter_map(|segment| segment.split(';').next()).collect::<Vec<_>>().join("/")
}

fn merge_slashes(path: &str) -> String {
    let mut characters: Vec<char> = path.chars().collect();
    characters.dedup_by(|a, b| (*a, *b) == ('/', '/'));
    characters.into_iter().collect()
}

fn resolve_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    format!("/{}", kept.join("/"))
}
