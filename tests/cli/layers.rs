//! The server's and the engine's files import each other in one direction, as ARCHITECTURE.md draws it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// By module, such as `server::http::guard`: the modules that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn read_modules(folder: &Path, module: &str, sources: &mut BTreeMap<String, String>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = match path.file_stem().unwrap().to_str().unwrap() {
            "mod" => module.to_owned(),
            "tests" => continue,
            stem => format!("{module}::{stem}"),
        };
        if path.is_dir() {
            read_modules(&path, &name, sources);
        } else {
            sources.insert(name, fs::read_to_string(path).unwrap());
        }
    }
}

/// Each whole path in `text`, which starts with one: `a::{b, c::d}` holds `a::b` and `a::c::d`.
fn paths_at(text: &str) -> Vec<String> {
    let (mut paths, mut prefixes, mut path) = (Vec::new(), Vec::<String>::new(), String::new());
    for letter in text.chars() {
        match letter {
            '{' if path.ends_with("::") => prefixes.push(path.clone()),
            _ if letter.is_alphanumeric() || "_:*".contains(letter) => path.push(letter),
            _ if prefixes.is_empty() => break,
            ',' | '}' => {
                paths.push(path);
                if letter == '}' {
                    prefixes.pop();
                }
                path = prefixes.last().cloned().unwrap_or_default();
            }
            _ => {}
        }
    }
    paths.push(path);
    paths.retain(|path| !path.is_empty() && !path.ends_with("::"));
    paths
}

fn parent(module: &str) -> Option<&str> {
    module.rsplit_once("::").map(|(parent, _)| parent)
}

fn imports(sources: &BTreeMap<String, String>) -> Imports {
    let named_by = |(module, source): (&String, &String)| {
        let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code =
            code.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join("\n");
        let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
        let paths = starts.flat_map(|(at, _)| paths_at(&code[at..])).map(|path| {
            path.replace("crate::", "").replace("super", parent(module).unwrap_or_default())
        });
        let files = paths.filter_map(|path| {
            let mut prefixes = std::iter::successors(Some(path.as_str()), |path| parent(path));
            prefixes.find(|prefix| sources.contains_key(*prefix)).map(str::to_owned)
        });
        // A module is taken to use all that it declares.
        let children = sources.keys().filter(|other| parent(other) == Some(module)).cloned();
        (module.clone(), files.chain(children).filter(|other| other != module).collect())
    };
    sources.iter().map(named_by).collect()
}

fn project() -> Imports {
    let mut sources = BTreeMap::new();
    for module in ["server", "engine"] {
        read_modules(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module),
            module,
            &mut sources,
        );
    }
    imports(&sources)
}

/// The modules that are in a circle, or lead to one.
fn tangled(mut imports: Imports) -> Vec<String> {
    let is_leaf = |imports: &Imports, module: &String| {
        imports[module].iter().all(|it| !imports.contains_key(it))
    };
    while let Some(leaf) = imports.keys().find(|module| is_leaf(&imports, module)).cloned() {
        imports.remove(&leaf);
    }
    imports.into_keys().collect()
}

#[test]
fn a_circle_is_found() {
    let sources =
        [("a", ""), ("a::b", "use super::{c::C, d};"), ("a::c", "crate::a::b::f()"), ("a::d", "")];
    let sources = sources.map(|(module, source)| (module.to_owned(), source.to_owned())).into();
    assert_eq!(tangled(imports(&sources)), ["a", "a::b", "a::c"]);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = project();
    assert!(imports["server::http::handlers"].contains("server::http::guard"));
    assert_eq!(tangled(imports), [""; 0]);
}

#[test]
fn each_part_of_the_server_knows_only_those_below_it() {
    let part = |module: &str| module.split("::").take(2).collect::<Vec<_>>().join("::");
    let rank = |part: &str| match part {
        "server" | "server::fuzz" => 5,
        "server::http" | "server::sip" | "server::cluster" | "server::demo" => 4,
        "server::webrtc" => 3,
        "server::node" => 2,
        _ => usize::from(part.starts_with("server")),
    };
    for (module, named) in project() {
        for other in named {
            let (from, to) = (part(&module), part(&other));
            let are_level = rank(&from) == rank(&to) && (from == to || rank(&from) != 4);
            assert!(rank(&from) > rank(&to) || are_level, "{module} imports {other}");
        }
    }
}
