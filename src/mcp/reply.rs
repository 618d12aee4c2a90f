//! A refusal as a JSON-RPC error.

use serde_json::{Value, json};

use crate::decision::Denial;
use crate::json::{Draft, Json};

pub const PARSE_ERROR: i64 = -32700;
const INVALID_REQUEST: i64 = -32600;
const INTERNAL_ERROR: i64 = -32603;

/// `data` is the body that the refusal would have on any other route.
pub fn error_body(denial: &Denial, id: Option<Json>, mut data: Value) -> String {
    // Codes of our own lie outside the range that JSON-RPC reserves; 403 is what ToolHive's clients know.
    let code = denial.rpc_code.unwrap_or(match denial.status {
        400 | 413 => INVALID_REQUEST,
        429 => 429,
        500.. => INTERNAL_ERROR,
        _ => 403,
    });
    data["status"] = denial.status.into();
    let error = json!({"code": code, "message": denial.message, "data": data});
    Draft::from(json!({"jsonrpc": "2.0", "id": null, "error": error})).with(&[], "id", id).compact()
}
