use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Map, Value};

use super::init::{DEVELOPMENT, KEY_FILE};
use super::{Outcome, parse_claim, print};
use crate::identity::SigningKey;
use crate::load::decode_text;
use crate::request::random_id;

#[derive(clap::Args)]
pub struct Token {
    /// The caller's name
    #[arg(long, value_name = "NAME")]
    sub: String,
    /// A scope; can be repeated
    #[arg(long)]
    scope: Vec<String>,
    /// An item of the `groups` claim; can be repeated
    #[arg(long)]
    group: Vec<String>,
    /// Any other claim, as text or JSON; can be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_claim)]
    claim: Vec<(String, Value)>,
    #[arg(long, default_value = DEVELOPMENT)]
    audience: String,
    /// How long the token lasts
    #[arg(long, default_value = "1h", value_parser = humantime::parse_duration)]
    ttl: Duration,
    /// The policy that `doorward init` wrote; the key lies beside it
    #[arg(long, short, value_name = "PATH", default_value = "doorward.yaml")]
    config: PathBuf,
}

impl Token {
    pub fn run(self) -> Outcome {
        let folder =
            if self.config.is_dir() { &self.config } else { self.config.parent().unwrap_or(Path::new("")) };
        let path = folder.join(KEY_FILE);
        let pem = std::fs::read(&path)
            .map_err(|error| format!("cannot read {}: {error}; `doorward init` makes it", path.display()))?;
        let now = chrono::Utc::now().timestamp().unsigned_abs();
        let mut claims = Map::from_iter([
            ("iss".into(), DEVELOPMENT.into()),
            ("aud".into(), self.audience.into()),
            ("sub".into(), self.sub.into()),
            ("jti".into(), random_id().into()),
            ("iat".into(), now.into()),
            ("exp".into(), now.saturating_add(self.ttl.as_secs()).into()),
            ("groups".into(), self.group.into()),
        ]);
        claims.extend((!self.scope.is_empty()).then(|| ("scope".into(), self.scope.join(" ").into())));
        claims.extend(self.claim);
        print(SigningKey::from_pem(&decode_text(&pem)?)?.sign(&claims)?)
    }
}
