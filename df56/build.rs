//! Tells `compat.rs` which release of DataFusion this package is for.

fn main() {
    println!("cargo::rustc-cfg=datafusion_56");
    println!("cargo::rerun-if-changed=build.rs");
}
