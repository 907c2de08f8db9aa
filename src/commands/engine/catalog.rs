//! The names that ACL rules may use: those in the command table, and those that only Redis or Valkey has.
//!
//! The latter stand for nothing, and are known so that another server's users can be loaded as they are.

use super::arguments::is;
use super::categories::Categories;
use super::table::{Row, Table};
use crate::acl::{Catalog, CommandSet};

const FOREIGN_COMMANDS: &str = "\
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget armset arnext arop \
    arring arscan arseek arset client|import-source clusterscan cluster|cancelslotmigrations cluster|flushslot \
    cluster|getslotmigrations cluster|slot-stats cluster|syncslots hotkeys hotkeys|get hotkeys|help hotkeys|reset \
    hotkeys|start hotkeys|stop trimslots vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem \
    vsetattr vsim";

/// The modules that come with Redis 8: their categories, and how the names of their commands start.
const MODULE_CATEGORIES: &str = "bloom cms cuckoo json search tdigest timeseries topk";
const MODULE_PREFIXES: &str = "_ft bf cf cms ft json search tdigest timeseries topk ts";

fn is_foreign(name: &[u8]) -> bool {
    let prefix =
        memchr::memchr(b'.', name).filter(|_| name.iter().all(|byte| byte.is_ascii_graphic() && *byte != b'|'));
    is_among(name, FOREIGN_COMMANDS) || prefix.is_some_and(|dot| is_among(&name[..dot], MODULE_PREFIXES))
}

fn is_among(name: &[u8], names: &str) -> bool {
    names.split(' ').any(|known| is(name, known))
}

fn with_subcommands(row: &Row) -> impl Iterator<Item = usize> {
    row.subcommands.iter().copied().chain([row.number])
}

impl Catalog for Table {
    fn category(&self, name: &[u8]) -> Option<CommandSet> {
        let Some(category) = Categories::named(name) else {
            return is_among(name, MODULE_CATEGORIES).then(CommandSet::default);
        };
        Some(self.rows().iter().filter(|row| row.categories.contains(category)).flat_map(with_subcommands).collect())
    }

    fn command(&self, name: &[u8]) -> Option<CommandSet> {
        let own = self.by_full_name(name).map(|row| with_subcommands(row).collect());
        own.or_else(|| is_foreign(name).then(CommandSet::default))
    }

    fn has_subcommands(&self, name: &[u8]) -> bool {
        let mut foreign = FOREIGN_COMMANDS.split(' ').filter_map(|full_name| full_name.split_once('|'));
        self.named(name).is_some_and(|row| !row.subcommands.is_empty()) || foreign.any(|(it, _)| is(name, it))
    }
}
