//! TLS on a listener.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Role;
use crate::load::ConfigContext;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenerTls {
    cert_file: PathBuf,
    key_file: PathBuf,
    /// With this, clients need a certificate from one of these authorities.
    client_ca_file: Option<PathBuf>,
}

impl ListenerTls {
    /// Whether the load goes on without any of its files.
    pub fn is_skipped(&self, cx: &ConfigContext) -> bool {
        let files = [&self.cert_file, &self.key_file].into_iter().chain(&self.client_ca_file);
        files.filter(|path| cx.skips_secret(path)).count() > 0
    }

    pub fn compile(&self, role: Role, cx: &ConfigContext) -> Option<ServerConfig> {
        let certificates = |path: &Path, cx: &ConfigContext| {
            let all: Vec<_> = CertificateDer::pem_slice_iter(cx.text(path)?.as_bytes())
                .collect::<Result<_, _>>()
                .unwrap_or_default();
            if all.is_empty() {
                cx.fail(format!("{} holds no certificate", path.display()), "it must be PEM text")
            } else {
                Some(all)
            }
        };
        let chain = certificates(&self.cert_file, &cx.key("cert_file"));
        let key_site = cx.key("key_file");
        let key = key_site.text(&self.key_file).and_then(|pem| {
            key_site.check(
                PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "the file holds no private key"),
                "it must be unencrypted PEM",
            )
        });
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier =
            match cx.optional("client_ca_file", &self.client_ca_file, |path, cx| certificates(path, cx))? {
                Some(authorities) => {
                    let mut roots = RootCertStore::empty();
                    roots.add_parsable_certificates(authorities);
                    cx.key("client_ca_file").check(
                        WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build(),
                        "check the certificates",
                    )?
                }
                None => WebPkiClientVerifier::no_client_auth(),
            };
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let (chain, key) = (chain?, key?);
        let config =
            config.and_then(|config| config.with_client_cert_verifier(verifier).with_single_cert(chain, key));
        let mut config = cx.check(config, "check that the key belongs to the certificate")?;
        config.alpn_protocols =
            if role == Role::Grpc { vec![b"h2".into()] } else { vec![b"h2".into(), b"http/1.1".into()] };
        Some(config)
    }
}
