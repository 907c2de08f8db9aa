//! Checks the shape of the source: the top-level modules import in one direction, and no folder has an import cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. A module may import only from those after it.
const LAYERS: &str = "main fuzz cli bench tools background monitor net protocol commands instance load keyspace lua rdb \
                      clients acl disk history memory values command_buffer glob stats logging config error time \
                      quoting number sys";

/// The path of a module or an item, without the leading `crate`.
type ItemPath = Vec<String>;

/// What one file imports.
#[derive(Default)]
struct Imports {
    /// The names that its `use` declarations bind.
    names: BTreeMap<String, ItemPath>,
    /// The paths that its own code needs. A name that it only re-exports is not among them.
    needs: Vec<ItemPath>,
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_in(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// Expands a `use` tree such as `a::{b, c as d}` into its paths, each with the name that it binds.
fn expand(tree: &str) -> Vec<(String, String)> {
    let Some(close) = tree.find('}') else {
        let (path, name) = tree.split_once(" as ").unwrap_or((tree, ""));
        let path = path.trim().trim_end_matches("::self");
        return vec![(path.into(), if name.is_empty() { path.rsplit("::").next().unwrap() } else { name }.into())];
    };
    let (prefix, branches) = tree[..close].split_once('{').unwrap();
    assert!(!branches.contains('{'), "write `use {tree}` without nested braces");
    let branches = branches.split(',').map(str::trim).filter(|branch| !branch.is_empty());
    branches.flat_map(|branch| expand(&format!("{prefix}{branch}"))).collect()
}

/// A path as it is written in `module`. One that names another crate comes out as an item of `module`, and is harmless.
fn absolute(module: &[String], path: &str) -> ItemPath {
    path.split("::").fold(module.to_vec(), |mut path, part| {
        match part {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.into()),
        }
        path
    })
}

fn imports_of(module: &[String], text: &str) -> Imports {
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let (mut lines, mut trees, mut code) = (text.lines().map(str::trim), Vec::new(), String::new());
    while let Some(line) = lines.next() {
        match line.split_once("use ").filter(|(before, _)| before.is_empty() || before.starts_with("pub")) {
            Some((visibility, tree)) if !visibility.contains(':') && !visibility.contains("fn ") => {
                let mut tree = tree.to_owned();
                while !tree.ends_with(';') {
                    tree += lines.next().unwrap();
                }
                trees.push((visibility.is_empty(), tree.replace(';', "")));
            }
            _ if line.contains("mod ") && line.ends_with(';') => {}
            _ => code += &format!("{} ", line.split("//").next().unwrap()),
        }
    }
    let words: BTreeSet<_> = code.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter)).collect();
    let is_used = |name: &str| words.iter().any(|word| word.split("::").next() == Some(name));
    let needs = words.iter().filter(|word| word.contains("::")).map(|path| absolute(module, path)).collect();
    let mut imports = Imports { needs, ..Imports::default() };
    for (is_private, tree) in trees {
        for (path, name) in expand(&tree) {
            imports.needs.extend((is_private || is_used(&name)).then(|| absolute(module, &path)));
            imports.names.insert(name, absolute(module, &path));
        }
    }
    imports
}

/// The module that defines the item at `path`, found by following re-exports.
fn home_of(modules: &BTreeMap<ItemPath, Imports>, path: &[String]) -> ItemPath {
    let depth = (0..=path.len()).rfind(|&depth| modules.contains_key(&path[..depth])).unwrap();
    match path.get(depth).and_then(|name| modules[&path[..depth]].names.get(name)) {
        Some(source) if !source.starts_with(&path[..=depth]) => {
            home_of(modules, &[source, &path[depth + 1..]].concat())
        }
        _ => path[..depth].to_vec(),
    }
}

/// For each folder, which of its files and subfolders import which.
fn import_graphs() -> BTreeMap<String, BTreeSet<(String, String)>> {
    let (source, mut modules) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), BTreeMap::new());
    for file in files_in(source.clone()) {
        let name = file.strip_prefix(&source).unwrap().to_str().unwrap();
        if let Some(name) = name.strip_suffix(".rs").filter(|name| !name.contains("tests")) {
            let module: ItemPath =
                name.split('/').filter(|&part| part != "mod" && name != "main").map(Into::into).collect();
            modules.insert(module.clone(), imports_of(&module, &fs::read_to_string(&file).unwrap()));
        }
    }
    let mut graphs = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, imports) in &modules {
        for home in imports.needs.iter().map(|path| home_of(&modules, path)).filter(|home| home != module) {
            let depth = module.iter().zip(&home).take_while(|(one, other)| one == other).count();
            let own_file = if depth == 0 { "main" } else { "mod" };
            let entry = |path: &[String]| path.get(depth).map_or(own_file.into(), String::clone);
            graphs.entry(module[..depth].join("/")).or_default().insert((entry(module), entry(&home)));
        }
    }
    graphs
}

#[test]
fn top_level_modules_import_only_from_lower_layers() {
    let layer = |name: &str| LAYERS.split_whitespace().position(|layer| layer == name);
    for (from, to) in &import_graphs()[""] {
        assert!(layer(from).is_some(), "{from} has no place among the layers");
        assert!(layer(from) < layer(to), "src/{from} reaches up to crate::{to}");
    }
}

#[test]
fn no_folder_has_an_import_cycle() {
    let mut cycles = Vec::new();
    for (folder, mut edges) in import_graphs() {
        // An edge that nothing leads to, or that leads nowhere, is on no cycle.
        while let Some(loose) =
            edges.iter().find(|(from, to)| !edges.iter().any(|it| it.1 == *from) || !edges.iter().any(|it| it.0 == *to))
        {
            edges.remove(&loose.clone());
        }
        cycles.extend(edges.iter().map(|(from, to)| format!("src/{folder}: {from} imports {to}")));
    }
    assert!(cycles.is_empty(), "these imports form cycles:\n{}", cycles.join("\n"));
}
