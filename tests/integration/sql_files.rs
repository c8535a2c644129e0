//! The sqllogictest files in `sql/`.

#[path = "../../examples/slt/engine.rs"]
mod engine;

#[tokio::test]
async fn every_file_passes() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/sql")).unwrap();
    let paths = folder.map(|entry| entry.unwrap().path());
    let files: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|end| end == "slt")).collect();
    assert!(!files.is_empty());
    for file in files {
        engine::run_file(&file).await.unwrap_or_else(|error| panic!("{error}"));
    }
}
