use indexmap::IndexMap;

use super::sources::{SecretArgs, SourceArgs};
use super::{Outcome, print, printable};
use crate::access::{HostTable, Row, Term, tables};
use crate::load::suggest;

#[derive(clap::Args)]
pub struct Routes {
    #[command(flatten)]
    sources: SourceArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    /// Only the host of this name
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Routes {
    pub fn run(self) -> Outcome {
        let mut hosts = tables(&self.secrets.load_as_written(self.sources)?)?;
        if let Some(name) = &self.host {
            if !hosts.iter().any(|host| host.name == *name) {
                let fix = suggest(name, hosts.iter().map(|host| &host.name));
                return Err(format!("no host is named `{name}`: {fix}").into());
            }
            hosts.retain(|host| host.name == *name);
        }
        if self.json {
            return print(format_args!("{:#}", serde_json::json!({"hosts": hosts})));
        }
        let hosts = hosts
            .iter()
            .map(|host| host_lines(host).iter().map(|line| printable(line) + "\n").collect::<String>());
        print(hosts.collect::<Vec<_>>().join("\n").trim_end())
    }
}

fn host_lines(host: &HostTable) -> Vec<String> {
    let mut lines = vec![format!("{}: {}", host.name, host.domains.join(", "))];
    if !host.settings.is_empty() {
        lines.push(format!("  with {}", host.settings.join(", ")));
    }
    for row in &host.routes {
        lines.extend([String::new(), format!("  {}", heading(row))]);
        let name = row.name.as_deref().unwrap_or("host");
        lines.extend(term_lines(&row.terms, name, "    "));
        for entry in &row.entries {
            lines.push(format!("    {}: {}", entry.kind, entry.name));
            lines.extend(term_lines(&entry.terms, &entry.name, "      "));
        }
    }
    lines
}

fn heading(row: &Row) -> String {
    let mut heading = row.methods.as_ref().map(|methods| methods.join(",") + " ").unwrap_or_default();
    heading.push_str(row.path.as_deref().unwrap_or("Any other request"));
    if let Some((name, _)) =
        row.name.as_ref().zip(row.path.as_ref()).filter(|(name, path)| !name.ends_with(*path))
    {
        heading.push_str(&format!(" ({name})"));
    }
    match row.access {
        "public" => heading + " is public: anyone may call it",
        "refused" => heading + " is refused",
        _ => heading,
    }
}

fn term_lines(terms: &IndexMap<String, Vec<Term>>, owner: &str, indent: &str) -> Vec<String> {
    let line = |key: &str, value: String, term: &Term| {
        let shadow = term.shadow.then(|| "shadow".to_owned());
        let notes: Vec<_> =
            shadow.into_iter().chain((term.from != owner).then(|| format!("from {}", term.from))).collect();
        let notes = if notes.is_empty() { String::new() } else { format!("  ({})", notes.join(", ")) };
        format!("{indent}{key:13} {}{notes}", value.split_whitespace().collect::<Vec<_>>().join(" "))
    };
    let mut lines = Vec::new();
    for (key, terms) in terms {
        if key == "authenticate" {
            let names: Vec<_> = terms.iter().map(|term| term.value.as_str()).collect();
            lines.extend(terms.first().map(|term| line(key, names.join(" or "), term)));
        } else {
            lines.extend(terms.iter().map(|term| line(key, term.value.clone(), term)));
        }
    }
    lines
}
