//! Reads `multipart/form-data` as browsers and HTTP libraries write it, and in no other shape.
//!
//! It is written here because parsing crates mend odd framing, each in its own way. The upstream might then
//! find a field that no rule saw.

use memchr::memmem;

use super::form::{Field, File, Form};
use crate::decision::Denial;
use crate::json::Document;

const MAX_PARTS: usize = 1000;
const MAX_HEADER_BYTES: usize = 2048;

pub fn read(content_type: &str, raw: &[u8]) -> Result<Document, Denial> {
    let refuse = |why| Denial::bad_request(format_args!("the upload {why}"));
    let boundary = boundary(content_type).ok_or("has no single, plain boundary").map_err(refuse)?;
    let mut form = Form::default();
    for part in split(raw, boundary).map_err(refuse)? {
        let (name, field) = read_part(part).map_err(refuse)?;
        form.add(name.into(), field)?;
    }
    form.into_document()
}

fn boundary(content_type: &str) -> Option<&str> {
    let mut parameters = content_type.split(';').skip(1).map(str::trim).filter(|text| !is_utf8(text));
    let written = parameters.next()?.strip_prefix("boundary=")?;
    let (boundary, punctuation) = unquoted(written).map_or((written, "+_-."), |text| (text, "+_-.()/:=?"));
    let is_plain = is_made_of(boundary, punctuation)
        && boundary.len() <= 70
        && boundary.contains(|character: char| character.is_ascii_alphanumeric())
        // Some servers search the header for these, and take the last.
        && !["boundary=", "=?"].iter().any(|text| boundary.to_ascii_lowercase().contains(text));
    (is_plain && parameters.next().is_none()).then_some(boundary)
}

/// The boundary may stand only between parts, because lenient servers also split where it follows a bare line feed.
fn split<'a>(raw: &'a [u8], boundary: &str) -> Result<Vec<&'a [u8]>, &'static str> {
    const MISPLACED: &str = "has its boundary out of place, or text before or after its parts";
    let delimiter = format!("--{boundary}");
    let finder = memmem::Finder::new(&delimiter);
    let (mut parts, mut rest) = (Vec::new(), raw.strip_prefix(delimiter.as_bytes()).ok_or(MISPLACED)?);
    while !matches!(rest, b"--" | b"--\r\n") {
        if parts.len() == MAX_PARTS {
            return Err("has over 1000 parts");
        }
        let end = finder.find(rest).ok_or(MISPLACED)?;
        let part = rest[..end].strip_prefix(b"\r\n").and_then(|part| part.strip_suffix(b"\r\n"));
        parts.push(part.ok_or(MISPLACED)?);
        rest = &rest[end + delimiter.len()..];
    }
    Ok(parts)
}

fn read_part(part: &[u8]) -> Result<(&str, Field<'_>), &'static str> {
    const ODD_HEADER: &str = "has a part with an unknown, repeated or malformed header";
    let end = memmem::find(part, b"\r\n\r\n").filter(|end| *end <= MAX_HEADER_BYTES).ok_or(ODD_HEADER)?;
    let (head, content) = (str::from_utf8(&part[..end]).map_err(|_| ODD_HEADER)?, &part[end + 4..]);
    let (mut disposition, mut media_type) = (None, None);
    for line in head.split("\r\n") {
        let (name, value) =
            line.split_once(':').filter(|_| !line.contains(char::is_control)).ok_or(ODD_HEADER)?;
        let value = value.trim_matches(' ');
        let is_understood = match name.to_ascii_lowercase().as_str() {
            "content-disposition" => disposition.replace(value).is_none(),
            "content-type" => {
                is_plain_type(value) && media_type.replace(value.to_ascii_lowercase()).is_none()
            }
            "content-transfer-encoding" => {
                ["binary", "8bit"].iter().any(|name| value.eq_ignore_ascii_case(name))
            }
            "content-length" => value == content.len().to_string(),
            _ => false,
        };
        if !is_understood {
            return Err(ODD_HEADER);
        }
    }
    let Disposition { name, filename, has_other_filename } =
        disposition.and_then(Disposition::read).ok_or("has a part whose name can be read in two ways")?;
    // It sets the charset of every other field.
    if name.trim().eq_ignore_ascii_case("_charset_") && !content.eq_ignore_ascii_case(b"utf-8") {
        return Err("is not in UTF-8");
    }
    let field = match filename {
        None => text(content, media_type.as_deref()),
        // Servers take a file without a name for text, cut a name at a slash, and decode it in several ways.
        Some(filename) if has_other_filename || filename.is_empty() => Field::Unclear,
        Some(filename) if filename.contains('/') || filename.contains("=?") => Field::Unclear,
        // A browser that is served such a type takes what follows the comma.
        Some(_) if media_type.as_deref().is_some_and(|kind| kind.contains(',')) => Field::Unclear,
        Some(filename) => {
            let content_type = essence(media_type.as_deref().unwrap_or_default()).to_owned();
            let is_name_unclear = filename.contains([':', '%']);
            Field::File(Box::new(File { filename, is_name_unclear, content_type, size: content.len() }))
        }
    };
    Ok((name, field))
}

/// With any other type or charset, some servers take the part for a file, or for other text.
fn text<'a>(content: &'a [u8], media_type: Option<&str>) -> Field<'a> {
    let media_type = media_type.unwrap_or("text/plain");
    let reads_alike = |parameter: &str| {
        is_utf8(parameter)
            || (content.is_ascii() && matches!(parameter, "charset=us-ascii" | "charset=iso-8859-1"))
    };
    let is_text =
        essence(media_type) == "text/plain" && media_type.split(';').skip(1).map(str::trim).all(reads_alike);
    str::from_utf8(content).ok().filter(|_| is_text).map_or(Field::Unclear, |text| Field::Text(text.into()))
}

struct Disposition<'a> {
    name: &'a str,
    filename: Option<&'a str>,
    /// `filename*` is there, and says something else.
    has_other_filename: bool,
}

impl<'a> Disposition<'a> {
    /// No value has an escape or a `;`, so a server that splits at `;` finds what one that follows quotes does.
    fn read(header: &'a str) -> Option<Self> {
        let mut parameters = header.split(';').map(|parameter| parameter.trim_start_matches(' '));
        let value = |parameter: &'a str, key: &str| {
            let written = parameter.strip_prefix(key)?;
            let quoted = unquoted(written).filter(|text| !text.contains(['"', '\\']));
            quoted.or(is_made_of(written, "_-.").then_some(written))
        };
        parameters.next().filter(|kind| *kind == "form-data")?;
        let name = value(parameters.next()?, "name=")?;
        let filename = match parameters.next() {
            Some(parameter) => Some(value(parameter, "filename=")?),
            None => None,
        };
        let extended = match parameters.next() {
            Some(parameter) => {
                Some(parameter.strip_prefix("filename*=").filter(|text| is_made_of(text, "_-.%'"))?)
            }
            None => None,
        };
        let has_other_filename = extended.is_some_and(|text| text.strip_prefix("utf-8''") != filename);
        // Some servers decode `%22`, `=?utf-8?…?=` or `&#97;` in a name.
        let is_plain = !name.is_empty() && !name.contains(['%', '=', '&']);
        (is_plain && parameters.next().is_none()).then_some(Self { name, filename, has_other_filename })
    }
}

/// Some servers look inside a nested multipart, and some search all of a part's headers for `name=`.
fn is_plain_type(media_type: &str) -> bool {
    let lower = media_type.to_ascii_lowercase();
    is_made_of(media_type, "/+-._;=,\" ") && !lower.contains("multipart") && !lower.contains("name")
}

fn essence(media_type: &str) -> &str {
    media_type.split(';').next().unwrap_or_default().trim()
}

fn is_utf8(parameter: &str) -> bool {
    parameter.eq_ignore_ascii_case("charset=utf-8")
}

fn unquoted(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"')
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|character| character.is_ascii_alphanumeric() || punctuation.contains(character))
}
