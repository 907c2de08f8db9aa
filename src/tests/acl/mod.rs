//! ACL users: their rules, where those hold, and the files that keep them.

mod enforcement;
mod files;
mod protocols;
mod rules;

use super::harness::{Harness, OK, Peer, bulks_in};

const NO_KEY: &str = "-NOPERM No permissions to access a key\r\n";
const NO_CHANNEL: &str = "-NOPERM No permissions to access a channel\r\n";

fn no_command(name: &str) -> String {
    format!("-NOPERM User ann has no permissions to run the '{name}' command\r\n")
}

/// An unrestricted client, and one that has logged in as a new user `ann` with these rules.
fn admin_and_ann(larder: &Harness, rules: &str) -> [Peer; 2] {
    let [admin, ann] = larder.resp_clients();
    admin.says(format!("ACL SETUSER ann on >secret {rules}")).hears(OK);
    ann.says("AUTH ann secret").hears(OK);
    [admin, ann]
}

/// The reason, context, object and user of each entry in the ACL log, newest first.
fn denials(admin: &Peer) -> Vec<String> {
    let words = bulks_in(&admin.says("ACL LOG 100").reply());
    let entries = words.split(|word| word == "count").skip(1);
    entries.map(|fields| [1, 3, 5, 7].map(|at| &*fields[at]).join(" ")).collect()
}
