//! Copies the code of each pattern out of its page, so that the tests run what readers see.

use std::path::Path;

const PAGE: &str = "../docs/patterns.md";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={PAGE}");
    let folder = std::env::var("OUT_DIR")?;
    for section in std::fs::read_to_string(PAGE)?.split("\n## ").skip(1) {
        let title = section.lines().next().unwrap_or_default();
        let code = section.split("```").nth(1).and_then(|block| block.strip_prefix("rust"));
        std::fs::write(Path::new(&folder).join(title), code.ok_or("a pattern has no code")?)?;
    }
    Ok(())
}
