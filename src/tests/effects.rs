//! Tests that the commands which an edit records make the same change on another server.

use fastrand::Rng;

use super::harness::{Harness, pipeline};
use crate::command_buffer::CommandBuffer;
use crate::number::double;
use crate::time::Deadline;
use crate::values::stream::{Activity, Delivery, GroupPosition, Id, Metadata, References, Step, Trim, TrimStrategy};
use crate::values::{Collection, Direction, Editor, End, Hash, Journal, List, Set, SortedSet, Stream, View};

/// Runs `edit`, and returns the commands that it recorded for the key `k`.
fn record<C: Collection>(editor: &mut Editor<C>, edit: impl FnOnce(&mut Editor<C>)) -> Box<CommandBuffer> {
    let mut journal = Journal::default();
    journal.replicate_to(Box::default(), b"k");
    let mut recording = Editor::open(std::mem::take(editor).close().0, journal);
    edit(&mut recording);
    let (form, mut journal) = recording.close();
    *editor = Editor::open(form, Journal::default());
    journal.take_commands().unwrap()
}

#[track_caller]
fn assert_records<C: Collection>(editor: &mut Editor<C>, edit: impl FnOnce(&mut Editor<C>), expected: &[&str]) {
    assert_eq!(text(record(editor, edit).bytes()), text(&pipeline(expected)));
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The strings and numbers in a reply, however they are nested. A null is `nil`.
fn leaves(reply: &str) -> Vec<String> {
    let lines = reply.lines().map(|line| if line == "$-1" { "nil" } else { line.trim_start_matches(':') });
    lines.filter(|line| !line.starts_with(['*', '$'])).map(Into::into).collect()
}

/// Makes random edits that grow and shrink a collection by turns, and replays them on a server. `agrees` compares the
/// collection with the server's reply to `query`.
fn replay_random_edits<C: Collection>(
    edit: impl Fn(&mut Editor<C>, &mut Rng, bool),
    query: &str,
    agrees: impl Fn(View<C>, Vec<String>),
) {
    let mut forms_seen = [false; 2];
    for seed in 0..6 {
        let (mut rng, mut editor, replica) = (Rng::with_seed(seed), Editor::<C>::default(), Harness::new().resp());
        let phase = [10, 40, 150][seed as usize % 3];
        for round in 0..2 * phase.max(60) {
            forms_seen[usize::from(matches!(editor.view(), View::Large(_)))] = true;
            let is_growing = round / phase % 2 == 0;
            let commands = record(&mut editor, |it| (0..rng.u8(1..6)).for_each(|_| edit(it, &mut rng, is_growing)));
            assert!(!commands.has_overflowed());
            let replies = replica.sends(commands.bytes()).reply();
            let is_error = |line: &str| line.starts_with('-') && line.contains(' ');
            assert!(!replies.lines().any(is_error), "{replies} for {}", text(commands.bytes()));
            if round % 4 == 3 {
                agrees(editor.view(), leaves(&replica.says(query).reply()));
            }
        }
    }
    assert_eq!(forms_seen, [true; 2]);
}

/// One of `choices` texts, which are numbers, words and the empty string.
fn word(rng: &mut Rng, choices: usize) -> Vec<u8> {
    match rng.usize(..choices) {
        0 => Vec::new(),
        number => format!("{number}{}", "x".repeat(number % 3 * 9)).into_bytes(),
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

#[test]
fn a_replica_follows_a_hash() {
    let edit = |hash: &mut Editor<Hash>, rng: &mut Rng, is_growing: bool| {
        let present = hash.live().picks().next().map(|(field, _)| field.to_vec());
        match present {
            Some(field) if !is_growing && rng.u8(..6) > 0 => hash.remove(&field),
            _ if rng.u8(..5) == 0 => hash.remove(&word(rng, 400)),
            _ => hash.set(&word(rng, 400), &word(rng, 9)),
        };
    };
    replay_random_edits(edit, "HGETALL k", |hash, reply| {
        let pairs = hash.iter().map(|(field, value)| vec![text(field), text(value)]);
        assert_eq!(sorted(pairs), sorted(reply.chunks(2)));
    });
}

#[test]
fn deadlines_of_fields_are_sent_in_as_few_commands_as_they_can_be() {
    let (mut hash, names) = (Editor::<Hash>::default(), Vec::from_iter((0..1200).map(|number| number.to_string())));
    names.iter().for_each(|name| _ = hash.set(name.as_bytes(), b"v"));
    let expire = |names: &[String]| format!("HPEXPIREAT k 77 FIELDS {} {}", names.len(), names.join(" "));
    let edit = |hash: &mut Editor<Hash>| {
        names.iter().for_each(|name| _ = hash.set_deadline(name.as_bytes(), Some(Deadline(77))));
        hash.update(b"0", b"w");
        [&b"1"[..], b"1", b"none", b"2"].iter().for_each(|name| _ = hash.set_deadline(name, None));
    };
    let (first, second) = (expire(&names[..995]), expire(&names[995..]));
    assert_records(&mut hash, edit, &[&first, &second, "HSET k 0 w", &expire(&names[..1]), "HPERSIST k FIELDS 2 1 2"]);
}

#[test]
fn a_replica_follows_a_set() {
    let edit = |set: &mut Editor<Set>, rng: &mut Rng, is_growing: bool| match rng.u8(..6) {
        0 => _ = set.remove(&word(rng, 400)),
        1..4 if !is_growing => set.pop(rng.usize(..5), |_| Ok::<_, ()>(())).unwrap(),
        _ => _ = set.add(&word(rng, 400)),
    };
    replay_random_edits(edit, "SMEMBERS k", |set, reply| assert_eq!(sorted(set.iter().map(text)), sorted(reply)));
}

#[test]
fn a_replica_follows_a_sorted_set() {
    const SCORES: [f64; 9] = [0.0, -0.0, 0.1, -7.0, 1e17, 5e-324, f64::MAX, f64::INFINITY, f64::NEG_INFINITY];
    let edit = |set: &mut Editor<SortedSet>, rng: &mut Rng, is_growing: bool| match rng.u8(..6) {
        0 => _ = set.remove(&word(rng, 400)),
        1..4 if !is_growing => {
            let start = rng.usize(..=set.view().len());
            set.remove_ranks(start..start + rng.usize(..6));
        }
        4 => _ = set.set(&word(rng, 400), Some(f64::from_bits(rng.u64(..))).filter(|it| !it.is_nan()).unwrap_or(1.0)),
        _ => _ = set.set(&word(rng, 400), SCORES[rng.usize(..SCORES.len())]),
    };
    replay_random_edits(edit, "ZRANGE k 0 -1 WITHSCORES", |set, reply| {
        let members = set.range(0..usize::MAX, Direction::Ascending);
        let pairs = members.flat_map(|(member, score)| [text(member), text(&double::format(score))]);
        assert_eq!(Vec::from_iter(pairs), reply);
    });
}

#[test]
fn a_replica_follows_a_list_with_duplicates() {
    let edit = |list: &mut Editor<List>, rng: &mut Rng, is_growing| {
        let (end, len) = (if rng.bool() { End::Front } else { End::Back }, list.view().len());
        match rng.u8(..if is_growing { 10 } else { 14 }) {
            0..2 => _ = list.insert_beside(end, &word(rng, 9), &word(rng, 9)),
            2 => list.set(rng.usize(..=len), &word(rng, 9)),
            3 | 10 => _ = list.remove_equal(end, &word(rng, 9), rng.usize(..4)),
            11 => list.drop_from(end, rng.usize(..4)),
            12 => list.drop_from(end, rng.usize(..len + 2)),
            13 => list.trim(rng.usize(..3)..len.saturating_sub(rng.usize(..3))),
            _ => list.push(end, &word(rng, 9)),
        }
    };
    replay_random_edits(edit, "LRANGE k 0 -1", |list, reply| {
        assert_eq!(Vec::from_iter(list.iter_from(End::Front).map(|element| text(&element.text()))), reply);
    });
}

fn edit_stream(stream: &mut Editor<Stream>, rng: &mut Rng, is_growing: bool) {
    let (view, group, consumer) = (stream.view(), &word(rng, 2)[..], &word(rng, 3)[..]);
    let (metadata, len, pairs) = (view.metadata(), view.len(), [&word(rng, 3)[..], &word(rng, 9)]);
    let id = Id { ms: metadata.last_id.ms.saturating_sub(rng.u64(..8)), seq: rng.u64(..2) };
    let step = match rng.u8(..if is_growing { 30 } else { 36 }) {
        0..7 => Step::Add { id: Id { ms: metadata.last_id.ms + 1, ..id }, pairs: &pairs },
        7 | 30..33 => Step::Delete { id },
        8..10 => {
            let last_id = id.max(view.newest_id().unwrap_or_default());
            let max_deleted_id = last_id.min(metadata.max_deleted_id.max(Id { ms: rng.u64(..3), seq: 0 }));
            let entries_added = metadata.entries_added + rng.u64(..2);
            if max_deleted_id == Id::MIN && metadata.max_deleted_id != Id::MIN {
                return;
            }
            Step::SetMetadata(Metadata { last_id, max_deleted_id, entries_added })
        }
        10..13 => {
            let entries_read = rng.bool().then(|| rng.u64(..=metadata.entries_added));
            Step::SetGroup { group, position: GroupPosition { last_delivered: id, entries_read } }
        }
        13..16 => Step::SetConsumer { group, consumer, activity: Activity::at(rng.u64(..9)) },
        16 => Step::DeleteConsumer { group, consumer },
        17..19 => Step::Acknowledge { group, id },
        19..22 if view.get(id).is_some() => {
            Step::Release { group, id, rank: view.group(group).map_or(0, |it| it.next_rank()), count: rng.u64(..3) }
        }
        19..30 => {
            for id in Vec::from_iter(view.range(id..=Id::MAX).take(3).map(|entry| entry.id)) {
                let delivery = Delivery { at: rng.u64(..2) * 1000, count: rng.u64(..2) };
                stream.apply(Step::SetPending { group, consumer, id, delivery });
            }
            return;
        }
        33 => Step::DestroyGroup { group },
        _ => {
            let strategy = if rng.bool() { TrimStrategy::MaxLen(rng.u64(..=len)) } else { TrimStrategy::MinId(id) };
            let references = [References::Keep, References::Delete, References::Respect][rng.usize(..3)];
            stream.trim_with(Trim { strategy, approximate: false, limit: 20 }, references);
            return;
        }
    };
    stream.apply(step);
}

/// The leaves of `XINFO STREAM FULL`, apart from those in `NOT_REPLICATED`.
fn stream_info(stream: View<Stream>) -> Vec<String> {
    let Metadata { last_id, max_deleted_id, entries_added } = stream.metadata();
    let (len, first) = (stream.len(), stream.oldest_id().unwrap_or_default());
    let mut info = format!("length {len} last-generated-id {last_id} max-deleted-entry-id {max_deleted_id} ");
    info +=
        &format!("entries-added {entries_added} recorded-first-entry-id {first} idmp-duration 100 idmp-maxsize 100 ");
    info += "pids-tracked 0 iids-tracked 0 iids-added 0 iids-duplicates 0 entries";
    for entry in stream.range(Id::ALL) {
        info += &format!(" {}", entry.id);
        entry.pairs().for_each(|(name, value)| info += &format!(" {} {}", text(&name.text()), text(&value.text())));
    }
    info += " groups";
    for (name, group) in stream.groups() {
        let read = group.position().entries_read.map_or("nil".into(), |read| read.to_string());
        info += &format!(" name {} last-delivered-id {}", text(name), group.position().last_delivered);
        info += &format!(" entries-read {read} pel-count {}", group.pending_count());
        info += &format!(" nacked-count {} pending", group.released_count());
        for (id, pending) in group.pending_in(Id::ALL) {
            let Delivery { at, count } = pending.delivery();
            info += &format!(" {id} {} {at} {count}", text(pending.owner().unwrap_or_default()));
        }
        info += " consumers";
        for consumer in group.consumers() {
            info += &format!(" name {} pel-count {} pending", text(&consumer.name), consumer.pending_count());
            for (id, pending) in group.pending_of(&consumer.name, Id::ALL) {
                info += &format!(" {id} {} {}", pending.delivery().at, pending.delivery().count);
            }
        }
    }
    info.split(' ').map(Into::into).collect()
}

const NOT_REPLICATED: [&str; 5] = ["radix-tree-keys", "radix-tree-nodes", "lag", "seen-time", "active-time"];

#[test]
fn a_replica_follows_a_stream_and_its_groups() {
    replay_random_edits(edit_stream, "XINFO STREAM k FULL COUNT 0", |stream, mut reply| {
        while let Some(index) = reply.iter().position(|leaf| NOT_REPLICATED.contains(&&**leaf)) {
            reply.drain(index..index + 2);
        }
        let expected = if let View::Large(_) = stream { stream_info(stream) } else { vec!["-ERR no such key".into()] };
        assert_eq!(expected, reply);
    });
}

#[test]
fn an_ordinary_write_is_one_command() {
    let (hash, set, list) =
        (&mut Editor::<Hash>::default(), &mut Editor::<SortedSet>::default(), &mut Editor::default());
    assert_records(hash, |hash| _ = (hash.set(b"a", b"1"), hash.set(b"b", b"2")), &["HSET k a 1 b 2"]);
    assert_records(hash, |hash| _ = [b"a", b"c", b"b"].map(|field| hash.remove(field)), &["HDEL k a b"]);
    assert_records(set, |set| _ = (set.set(b"a", 0.5), set.set(b"b", -f64::INFINITY)), &["ZADD k 0.5 a -inf b"]);
    assert_records(set, |set| _ = set.remove_ranks(0..9), &["ZREMRANGEBYRANK k 0 1"]);
    let pushes = format!("RPUSH k{}", " a".repeat(200));
    assert_records::<List>(list, |list| (0..200).for_each(|_| list.push(End::Back, b"a")), &[&pushes]);
    assert_records(list, |list| list.drop_from(End::Front, 2), &["LPOP k 2"]);
    assert_records(list, |list| list.drop_from(End::Back, 190), &["LTRIM k 0 -191"]);
    assert_records(list, |list| list.trim(1..6), &["LTRIM k 1 -3"]);
    assert_records(list, |list| list.trim(0..5), &[]);
}

#[test]
fn deliveries_merge_and_a_seen_time_is_not_sent() {
    let (stream, group, consumer) = (&mut Editor::<Stream>::default(), b"g", b"c");
    let (ids, delivery) = ([1, 2].map(|ms| Id { ms, seq: 0 }), Delivery { at: 7, count: 1 });
    ids.iter().for_each(|&id| _ = stream.apply(Step::Add { id, pairs: &[b"a", b"b"] }));
    stream.apply(Step::SetGroup { group, position: GroupPosition::default() });
    stream.apply(Step::SetConsumer { group, consumer, activity: Activity::at(1) });
    assert_records(
        stream,
        |stream| _ = stream.apply(Step::SetConsumer { group, consumer, activity: Activity::at(2) }),
        &[],
    );
    let deliver = |stream: &mut Editor<Stream>| {
        ids.iter().for_each(|&id| _ = stream.apply(Step::SetPending { group, consumer, id, delivery }));
    };
    assert_records(stream, deliver, &["XCLAIM k g c 0 1-0 2-0 TIME 7 RETRYCOUNT 1 FORCE JUSTID"]);
}

#[test]
fn a_trim_needs_a_newer_replica_only_if_it_leaves_a_hole() {
    let (stream, group, id) = (&mut Editor::<Stream>::default(), b"g", |ms| Id { ms, seq: 0 });
    (1..=6).for_each(|ms| _ = stream.apply(Step::Add { id: id(ms), pairs: &[b"a", b"b"] }));
    stream.apply(Step::SetGroup { group, position: GroupPosition { last_delivered: id(5), entries_read: None } });
    let release = |stream: &mut Editor<Stream>| _ = stream.apply(Step::Release { group, id: id(3), rank: 0, count: 2 });
    assert_records(stream, release, &["XNACK k g FAIL IDS 1 3-0 RETRYCOUNT 2 FORCE"]);
    let trim = |kept, references| {
        let trim = Trim { strategy: TrimStrategy::MaxLen(kept), approximate: false, limit: u64::MAX };
        move |stream: &mut Editor<Stream>| _ = stream.trim_with(trim, references)
    };
    assert_records(stream, trim(5, References::Respect), &["XTRIM k MAXLEN 5"]);
    assert_records(stream, trim(0, References::Respect), &["XTRIM k MINID 5-1 ACKED"]);
    assert_records(stream, trim(1, References::Delete), &["XACK k g 3-0", "XTRIM k MAXLEN 1"]);
}

#[test]
fn a_stream_that_no_command_can_produce_overflows_the_buffer() {
    let (stream, id) = (&mut Editor::<Stream>::default(), |ms| Id { ms, seq: 0 });
    let set = |last, deleted| {
        let metadata = Metadata { last_id: id(last), max_deleted_id: id(deleted), entries_added: 0 };
        move |stream: &mut Editor<Stream>| _ = stream.apply(Step::SetMetadata(metadata))
    };
    let creation = ["XGROUP CREATE k '' 0 MKSTREAM", "XGROUP DESTROY k ''", "XSETID k 9-0 MAXDELETEDID 8-0"];
    assert_records(stream, set(9, 8), &creation);
    assert_records(stream, set(5, 4), &["XSETID k 8-0 MAXDELETEDID 4-0", "XSETID k 5-0"]);
    assert!(record(stream, set(3, 4)).has_overflowed());
}

#[test]
fn a_trim_is_accepted_as_redis_replicates_it() {
    let client = Harness::new().resp();
    client.says("XADD k MAXLEN = 1 LIMIT 10 1-0 a b").hears("$3\r\n1-0\r\n");
    client.says("XTRIM k MINID = 2-0 LIMIT 10").hears(":1\r\n");
}

#[test]
fn a_float_increment_is_accepted_as_redis_8_replicates_it() {
    let client = Harness::new().resp();
    client.says("HSETEX k KEEPTTL FIELDS 1 f 0.1").says("HGET k f").hears(":1\r\n$3\r\n0.1\r\n");
}
