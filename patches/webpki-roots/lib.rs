//! Stands in for `webpki-roots`, whose public authorities sqlx would trust beside a URL's `sslrootcert`.
//!
//! With them, `verify-ca` would take any certificate that a public authority has issued, for any name.
//! sqlx has no setting to leave them out. `postgres_url.rs` names the system's roots where they are wanted.

#![no_std]

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
