use crate::support::desk::*;

#[test]
fn every_test_in_the_conformance_table_exists() {
    let desk = Desk::new();
    let (table, sources) = (
        desk.ok("grep '^|' $ROOT/docs/conformance.md").out,
        desk.ok("grep -rh '^ *fn ' $ROOT/tests $ROOT/src").out,
    );
    let names: Vec<_> =
        table.split('`').skip(1).step_by(2).filter(|name| name.contains('_')).collect();
    let missing: Vec<_> =
        names.iter().filter(|name| !sources.contains(&format!("fn {name}("))).collect();
    assert!(names.len() > 40 && missing.is_empty(), "{missing:?}");
}

#[test]
fn the_configurations_in_the_docs_are_valid() {
    for page in ["calls", "sip", "cluster", "console"] {
        for block in blocks(page, "toml") {
            let desk = Desk::new();
            desk.ok("touch bridge.pem bridge.key ca.pem");
            desk.write("s.toml", block).ok("vgcs check s.toml");
        }
    }
}

#[test]
fn the_commands_and_the_scenario_in_the_docs_work_as_written() {
    let desk = Desk::new();
    desk.ok(&format!("set -e\n{}", blocks("scenarios", "sh")[0]));
    desk.write("s.toml", &blocks("scenarios", "toml")[0]);
    desk.ok("cp demo/audio/driver-report.wav driver.wav && vgcs render s.toml");
    assert_eq!(desk.list("out"), ["call", "s"]);
}

#[test]
fn the_example_sets_a_call_up_through_the_register() {
    let example =
        std::path::Path::new(env!("CARGO_BIN_EXE_vgcs")).with_file_name("examples/set_up");
    let out = Desk::new().ok(&example.display().to_string()).out;
    assert!(
        out.contains("is new: true") && out.ends_with("4 have joined, and [] are missing\n"),
        "{out}"
    );
}
