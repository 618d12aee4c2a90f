fn main() {
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "macos") {
        // Envoy's callbacks are found when the library is loaded.
        println!("cargo:rustc-cdylib-link-arg=-Wl,-undefined,dynamic_lookup");
    } else {
        // Our threads outlive a configuration, so their code must stay even without `do_not_close`.
        println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete");
    }
}
