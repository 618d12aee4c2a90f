//! Compiles `proto/` with protox, so that a build needs no protoc.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;
use prost_types::DescriptorProto;
use prost_types::field_descriptor_proto::Type;

/// Messages that stay encoded until a rule reads them.
const DECODED_LATER: [&str; 2] = ["destination", "metadata_context"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);

    prost_build::Config::new()
        .compile_well_known_types()
        .extern_path(".google.protobuf", "::envoy_types::pb::google::protobuf")
        .compile_fds(protox::compile(["doorward/v1/policy.proto"], ["proto"])?)?;

    let mut check = protox::compile(["envoy/check.proto"], ["proto"])?;
    std::fs::write(out.join("check.descriptors"), check.encode_to_vec())?;
    for file in &mut check.file {
        // prost would look in vain for the comments of the entry types.
        file.source_code_info = None;
        file.message_type.retain(|message| message.name() != "FilterMetadata");
        file.message_type.iter_mut().for_each(make_zero_copy);
    }
    prost_build::Config::new().bytes(["."]).compile_fds(check)?;
    Ok(())
}

/// Strings become bytes and maps become lists of entries. Neither changes the wire format.
fn make_zero_copy(message: &mut DescriptorProto) {
    message.options = None;
    for field in message.field.iter_mut().filter(|field| field.r#type() == Type::String) {
        field.set_type(Type::Bytes);
    }
    for field in message.field.iter_mut().filter(|field| DECODED_LATER.contains(&field.name())) {
        field.set_type(Type::Bytes);
        field.type_name = None;
    }
    message.nested_type.iter_mut().for_each(make_zero_copy);
}
