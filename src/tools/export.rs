//! `larder export`: writes a data directory as an RDB dump file.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use clap::ArgMatches;

use super::offline::{open, partial_copy, path, progress_bar};
use crate::config::DumpTarget;
use crate::disk::Directory;
use crate::history::Lineage;
use crate::keyspace::{CatalogKind, Database, Db, Entry, Executor, Transaction};
use crate::load::LoadError;
use crate::rdb::file::Checksum;
use crate::rdb::{self, Encoding, ValueCursor, file};
use crate::sys::files::is_standard_stream;
use crate::sys::replace::write_and_rename;

/// About how many keys are listed at a time.
const BATCH: usize = 16;
/// About how much of a partial collection is written at a time.
const PART: usize = 64 << 10;

#[derive(Default)]
struct Counts {
    keys: usize,
    in_database: usize,
    /// Streams whose encoding depends on `--dump-target`.
    target_specific: usize,
    /// Streams in an encoding that Redis 7.0 lacks.
    newer: usize,
    /// Hashes whose fields have deadlines.
    with_deadlines: usize,
    /// Streams of which `--dump-target` cannot hold all.
    incomplete: usize,
}

pub fn export(matches: &ArgMatches) -> Result<(), String> {
    let (source, target) = (path(matches, "data-dir"), path(matches, "FILE"));
    let is_piped = is_standard_stream(target);
    let name = if is_piped { "standard output".into() } else { target.to_string_lossy() };
    let cannot = |why: String| format!("cannot export to {name}: {why}");
    let directory = Directory::open_existing(source)?;
    if !directory.has_log()? {
        return Err(cannot(format!("{} has no log files", source.display())));
    } else if !is_piped && target.exists() && !target.is_file() {
        return Err(cannot("it is not a regular file".into()));
    }
    let instance = open(directory, matches)?;
    if instance.keyspace.backlog().lineage() == Lineage::PartialCopy {
        return Err(cannot(partial_copy(source)));
    }
    let (mut executor, server) = (instance.background_executor(0), instance.settings().dump_target);
    let outcome = if is_piped {
        write_all(&mut executor, io::stdout().lock(), server)
    } else {
        let write = |file: &File| write_all(&mut executor, file, server).map_err(io::Error::other);
        write_and_rename(target, write).map_err(|error| error.to_string())
    };
    let Counts { keys, target_specific, newer, with_deadlines, incomplete, .. } = outcome.map_err(cannot)?;
    eprintln!("Exported {keys} keys to {name}.");
    if newer > 0 {
        eprintln!(
            "{newer} of them use features that an older server than Redis 8.8 may refuse. With --dump-target \
             redis-7.0, the export leaves those features out."
        );
    }
    if incomplete > 0 {
        eprintln!(
            "{incomplete} of them are streams that have used IDMP or XNACK. {} has no such thing, so their records \
             were left out, and their released entries went to a consumer with an empty name.",
            server.name()
        );
    }
    if target_specific > 0 {
        eprintln!(
            "{target_specific} of them are streams that servers encode differently, and a server crashes on the wrong \
             form. Check that --dump-target names the one that will load them."
        );
    }
    if with_deadlines > 0 {
        let consequence = match server {
            DumpTarget::Redis70 => "Redis 7.0 has no such thing, so the deadlines were left out",
            DumpTarget::Redis88 => "They need Redis 7.4 or later. For Valkey, add --dump-target valkey-9.1",
            DumpTarget::Valkey91 => "They need Valkey 9 or later. For Redis, add --dump-target redis-8.8",
        };
        eprintln!("{with_deadlines} of them are hashes whose fields have deadlines. {consequence}.");
    }
    Ok(())
}

fn write_all(executor: &mut Executor, file: impl Write, server: DumpTarget) -> Result<Counts, String> {
    let mut output = BufWriter::new(Summed { file, checksum: Checksum::default() });
    let databases = executor.begin().database_sizes();
    let has_field_deadlines = databases.values().any(|size| size.deadlines.hashes() > 0);
    write_framing(&mut output, |out| file::write_header(out, server, has_field_deadlines))
        .map_err(|error| error.to_string())?;
    for source in executor.catalog_entries(CatalogKind::Library).values() {
        let head = write_framing(&mut output, |out| file::write_library_head(out, source.len()));
        head.and_then(|()| output.write_all(source)).map_err(|error| error.to_string())?;
    }
    let (progress, mut counts) = (progress_bar(executor.begin().total_keys() as u64), Counts::default());
    for database in databases.into_keys() {
        let mut cursor = Some(0);
        counts.in_database = 0;
        while let Some(from) = cursor {
            let (next, keys) = executor.run(|txn| list(txn, database, from)).map_err(|error| error.to_string())?;
            for key in keys {
                request(executor, |db| write_key(db, database, &key, &mut output, server, &mut counts))
                    .map_err(|error| LoadError::at(&key, error).to_string())?;
                progress.inc(1);
                refresh_budget(executor, counts.keys);
            }
            cursor = Some(next).filter(|&next| next != 0);
        }
    }
    finish(output).map(|()| counts).map_err(|error| error.to_string())
}

fn write_framing(output: &mut impl Write, write: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    output.write_all(&bytes)
}

fn finish(mut output: BufWriter<Summed<impl Write>>) -> io::Result<()> {
    write_framing(&mut output, file::write_end)?;
    let Summed { mut file, checksum } = output.into_inner()?;
    file.write_all(&checksum.finish())?;
    file.flush()
}

/// A file, and the checksum of what has been written to it.
struct Summed<W> {
    file: W,
    checksum: Checksum,
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect(|&len| self.checksum.update(&bytes[..len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// [`Executor::run`], for work that can also fail on the dump.
fn request<T>(executor: &mut Executor, mut run: impl FnMut(&mut Transaction) -> rdb::Result<T>) -> rdb::Result<T> {
    executor.run(|txn| match run(txn) {
        Err(rdb::Error::Refused(error)) => Err(error),
        outcome => Ok(outcome),
    })?
}

/// Has the budget measure the program's resident pages again. They grow with the first keys, and seldom later.
fn refresh_budget(db: &Db, keys_done: usize) {
    if keys_done < 64 || keys_done.is_multiple_of(64) {
        db.budget().refresh();
    }
}

fn list(db: &mut Db, database: Database, cursor: u64) -> crate::error::Result<(u64, Vec<Vec<u8>>)> {
    let mut keys = Vec::new();
    db.select(database);
    let next = db.scan(cursor, BATCH, |key, _| {
        keys.push(key.to_vec());
        Ok(())
    })?;
    Ok((next, keys))
}

fn write_key(
    db: &mut Transaction,
    database: Database,
    key: &[u8],
    output: &mut impl Write,
    server: DumpTarget,
    counts: &mut Counts,
) -> rdb::Result<()> {
    db.select(database);
    let now = db.time_for_fields();
    let Some(entry) = db.peek(key)? else { return Ok(()) };
    let value = entry.value().as_of(now);
    let encoding = Encoding::written_for(value, server);
    write_framing(output, |out| {
        // Servers refuse a dump that selects a database which they lack, even an empty one.
        if counts.in_database == 0 {
            file::write_select(out, database);
        }
        file::write_key(out, key, encoding, entry.attributes());
    })?;
    counts.keys += 1;
    counts.in_database += 1;
    counts.with_deadlines += usize::from(value.field_deadlines().is_some());
    counts.newer += usize::from(encoding.version() > rdb::VERSION && value.field_deadlines().is_none());
    counts.incomplete += usize::from(rdb::loses_data(value, server) && value.field_deadlines().is_none());
    let depends_on_target = |entry: Entry| entry.view().is_ok_and(rdb::depends_on_target);
    let depends_on_target = if entry.is_partial() {
        write_in_parts(db, key, output, server)?;
        db.read_with_room(key, depends_on_target)?
    } else {
        rdb::write_whole(output, value, server)?;
        depends_on_target(entry)
    };
    counts.target_specific += usize::from(depends_on_target);
    Ok(())
}

/// For a collection that may not fit in memory. It all happens in one request, so that time stands still meanwhile.
fn write_in_parts(db: &mut Transaction, key: &[u8], output: &mut impl Write, server: DumpTarget) -> rdb::Result<()> {
    let (now, mut cursor, mut part) = (db.time_for_fields(), ValueCursor::default(), Vec::new());
    loop {
        let (is_complete, next) = db.read_with_room(key, |entry| {
            let mut next = cursor.clone();
            part.clear();
            (rdb::write_part(&mut part, entry.value().as_of(now), server, &mut next, PART), next)
        })?;
        output.write_all(&part)?;
        if is_complete {
            return Ok(());
        }
        cursor = next;
    }
}
