//! What every mechanism needs to turn its settings into checked values.

mod context;
mod files;
mod literal;
mod missing_secrets;
mod namespace;
mod reload_cache;
mod suggest;
mod text_or;
mod transcript;
mod values;
mod wanted;
mod written;

pub use context::{ConfigContext, Diagnostic, LoadEnv, LoadSession, Step};
pub use files::{Contents, FileStamp, Files, decode_text};
pub use missing_secrets::MissingSecrets;
pub use namespace::{
    Confinement, DomainOwners, Namespace, Quota, READABLE_LABEL, Reach, Secret, SecretReader, Secrets, Share,
    covering,
};
pub use reload_cache::ReloadCache;
pub use suggest::{lookalike, nearest, suggest};
pub use text_or::TextOr;
pub use transcript::{Origin, Transcript, Written};
pub use values::{Fingerprint, List, Period, Size};
pub use wanted::{Detail, WantedDetails};

/// Compiles settings given as JSON, for unit tests. The error holds the causes of the mistakes.
#[cfg(test)]
pub fn compile_for_test<S: serde::de::DeserializeOwned, T>(
    settings: serde_json::Value,
    compile: impl FnOnce(&S, &ConfigContext) -> Option<T>,
) -> Result<T, String> {
    let (files, env) = (Files::default(), LoadEnv::default());
    let load = LoadSession::new(&files, &env);
    let compiled =
        compile(&serde_json::from_value(settings).unwrap(), &load.context(std::path::Path::new("test.yaml")));
    let causes: Vec<String> = load.diagnostics.take().into_iter().map(|error| error.cause).collect();
    compiled.filter(|_| causes.is_empty()).ok_or_else(|| causes.join("; "))
}
