//! What rules read of a client's certificate. The gateway has verified it; this only takes it apart.

use std::fmt::Write;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use x509_cert::Certificate;
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::{Decode, Encode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;

use super::Peer;

pub const CERTIFICATE_MEMBERS: [&str; 6] =
    ["subject", "sha256", "dns_names", "uris", "emails", "ip_addresses"];

/// OpenSSL's short names, which Envoy writes.
const ATTRIBUTES: [(&str, &str); 19] = [
    ("2.5.4.3", "CN"),
    ("2.5.4.4", "SN"),
    ("2.5.4.5", "serialNumber"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "street"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("2.5.4.12", "title"),
    ("2.5.4.13", "description"),
    ("2.5.4.15", "businessCategory"),
    ("2.5.4.17", "postalCode"),
    ("2.5.4.42", "GN"),
    ("2.5.4.43", "initials"),
    ("2.5.4.46", "dnQualifier"),
    ("0.9.2342.19200300.100.1.1", "UID"),
    ("0.9.2342.19200300.100.1.25", "DC"),
    ("1.2.840.113549.1.9.1", "emailAddress"),
];

/// A certificate as a person describes it. What is left out is missing, as from a gateway that does not tell it.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct AssumedCertificate {
    subject: Option<String>,
    sha256: Option<String>,
    dns_names: Option<Vec<String>>,
    uris: Option<Vec<String>>,
    emails: Option<Vec<String>>,
    ip_addresses: Option<Vec<IpAddr>>,
}

impl Peer {
    /// Those of `CERTIFICATE_MEMBERS` that the gateway's word shows in full. `None` if it shows none.
    pub fn certificate_members(&self) -> Option<Map<String, Value>> {
        if let Some(assumed) = &self.assumed_certificate {
            let mut members = serde_json::to_value(assumed).ok()?.as_object()?.clone();
            members.retain(|_, member| !member.is_null());
            return Some(members);
        }
        let certificate = self.certificate_der().and_then(|der| Certificate::from_der(&der).ok());
        let told = (!self.certificate_subject.is_empty()).then(|| self.certificate_subject.to_string());
        let subject = told.or_else(|| distinguished_name(certificate.as_ref()?.tbs_certificate().subject()));
        let mut members = certificate.as_ref().and_then(alternative_names).unwrap_or_default();
        members.extend(subject.map(|subject| ("subject".into(), subject.into())));
        members.extend(self.certificate_digest().map(|digest| ("sha256".into(), digest.hex().into())));
        (!members.is_empty()).then_some(members)
    }
}

fn alternative_names(certificate: &Certificate) -> Option<Map<String, Value>> {
    let extension = certificate.tbs_certificate().get_extension::<SubjectAltName>().ok()?;
    let [mut dns_names, mut uris, mut emails, mut addresses] = [const { Vec::new() }; 4];
    for name in extension.into_iter().flat_map(|(_, names)| names.0) {
        match name {
            GeneralName::DnsName(name) => dns_names.push(name.to_string()),
            GeneralName::UniformResourceIdentifier(uri) => uris.push(uri.to_string()),
            GeneralName::Rfc822Name(email) => emails.push(email.to_string()),
            GeneralName::IpAddress(octets) => {
                let short = <[u8; 4]>::try_from(octets.as_bytes()).map(IpAddr::from);
                let address = short.or_else(|_| <[u8; 16]>::try_from(octets.as_bytes()).map(IpAddr::from));
                addresses.push(address.ok()?.to_canonical().to_string());
            }
            _ => {}
        }
    }
    let lists = [("dns_names", dns_names), ("uris", uris), ("emails", emails), ("ip_addresses", addresses)];
    Some(lists.into_iter().map(|(member, names)| (member.into(), names.into())).collect())
}

/// RFC 2253 as Envoy spells it, so that one rule holds over every protocol. The crate spells it otherwise.
fn distinguished_name(name: &Name) -> Option<String> {
    let mut parts = Vec::new();
    for relative in name.iter_rdn() {
        let mut attributes = relative.iter().map(attribute).collect::<Option<Vec<_>>>()?;
        attributes.reverse();
        parts.push(attributes.join("+"));
    }
    parts.reverse();
    (!parts.is_empty()).then(|| parts.join(","))
}

fn attribute(attribute: &AttributeTypeAndValue) -> Option<String> {
    let (oid, bytes) = (attribute.oid.to_string(), attribute.value.value());
    let Some((_, name)) = ATTRIBUTES.iter().find(|(known, _)| *known == oid) else {
        return Some(format!("{oid}=#{}", hex::encode_upper(attribute.value.to_der().ok()?)));
    };
    let text: String = match attribute.value.tag() {
        Tag::Utf8String => str::from_utf8(bytes).ok()?.into(),
        Tag::PrintableString | Tag::Ia5String | Tag::TeletexString => {
            bytes.iter().map(|&it| char::from(it)).collect()
        }
        Tag::BmpString => {
            let units = bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()?
        }
        _ => return None,
    };
    let mut written = format!("{name}=");
    for (at, byte) in text.bytes().enumerate() {
        let is_at_edge = (at == 0 && b" #".contains(&byte)) || (at + 1 == text.len() && byte == b' ');
        match byte {
            _ if is_at_edge || br#",+"\<>;"#.contains(&byte) => written.extend(['\\', byte.into()]),
            b' '..=b'~' => written.push(byte.into()),
            _ => write!(written, "\\{byte:02X}").ok()?,
        }
    }
    Some(written)
}
