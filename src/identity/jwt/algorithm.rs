//! The signature algorithms: jsonwebtoken's, and one that it lacks.

use std::fmt;

use jsonwebtoken::AlgorithmFamily;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Common(jsonwebtoken::Algorithm),
    Es512,
}

impl Algorithm {
    pub fn parse(name: &str) -> Option<Self> {
        match name {
            "ES512" => Some(Self::Es512),
            // RFC 9864 gives EdDSA on this curve a name of its own.
            "Ed25519" => Some(Self::Common(jsonwebtoken::Algorithm::EdDSA)),
            _ => name.parse().ok().map(Self::Common),
        }
    }

    pub fn symmetric() -> Vec<Self> {
        AlgorithmFamily::Hmac.algorithms().iter().copied().map(Self::Common).collect()
    }

    pub fn asymmetric() -> Vec<Self> {
        let families = [AlgorithmFamily::Rsa, AlgorithmFamily::Ec, AlgorithmFamily::Ed];
        let common = families.iter().flat_map(AlgorithmFamily::algorithms).copied();
        common.map(Self::Common).chain([Self::Es512]).collect()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Common(algorithm) => write!(formatter, "{algorithm:?}"),
            Self::Es512 => formatter.write_str("ES512"),
        }
    }
}
