//! Tests streams and their consumer groups against maps as the model.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use super::{MemoryPages, catch_up, journaled, name, rebuilt, sorted};
use crate::values::Element;
use crate::values::pages::{self, SharedStore};
use crate::values::stream::{
    Activity, Delivery, Entry, GroupPosition, Id, Metadata, PendingEntry, Producers, RecordLimits, References, Step,
    Trim, TrimStrategy,
};
use crate::values::{Collection, Editor, Form, Journal, Large, Malformed, Stream, UndoLog, UndoQuota, View};

type Pairs = Vec<Vec<u8>>;

fn owned(entry: Entry) -> (Id, Pairs) {
    (entry.id, entry.pairs().flat_map(|(name, value)| [name.text().to_vec(), value.text().to_vec()]).collect())
}

fn at(ms: u64) -> Id {
    Id { ms, seq: 0 }
}

fn filled(count: u64, value: &[u8]) -> Editor<Stream> {
    let mut editor = Editor::<Stream>::default();
    (1..=count).for_each(|ms| assert!(editor.apply(Step::Add { id: at(ms), pairs: &[b"temperature", value] })));
    editor
}

fn footprint(editor: &Editor<Stream>) -> usize {
    let View::Large(stream) = editor.view() else { panic!("the stream was never written") };
    stream.footprint()
}

fn random_pairs(rng: &mut Rng) -> Pairs {
    let names: &[&str] = [&["a", "7"][..], &["a", "7"], &["a"], &["a", "b", "c"]][rng.usize(..4)];
    let mut value = || if rng.u8(..) == 0 { vec![b'x'; rng.usize(..20_000)] } else { name(rng.usize(..500)) };
    names.iter().flat_map(|name| [name.as_bytes().to_vec(), value()]).collect()
}

#[test]
fn entries_follow_their_model() {
    let (mut rng, mut editor, mut replica) = (Rng::with_seed(1), journaled::<Stream>(), Stream::default());
    let (mut model, mut metadata) = (BTreeMap::<Id, Pairs>::new(), Metadata::default());
    for step in 0..6000 {
        let oldest = model.keys().next().copied().unwrap_or_default();
        let mut near = || Id { ms: rng.u64(oldest.ms.saturating_sub(1)..metadata.last_id.ms + 2), seq: rng.u64(..3) };
        let (low, high, len) = (near(), near(), model.len());
        match rng.u8(..20) + if step % 3000 < 2000 { 0 } else { 10 } {
            0..15 => {
                let id = if rng.bool() { metadata.last_id.next().unwrap() } else { at(metadata.last_id.ms + 1) };
                let pairs = random_pairs(&mut rng);
                assert!(editor.apply(Step::Add { id, pairs: &Vec::from_iter(pairs.iter().map(Vec::as_slice)) }));
                metadata = Metadata { last_id: id, entries_added: metadata.entries_added + 1, ..metadata };
                model.insert(id, pairs);
            }
            15..26 => {
                let id = if rng.bool() { low } else { model.keys().next_back().copied().unwrap_or(low) };
                assert_eq!(editor.apply(Step::Delete { id }), model.remove(&id).is_some());
                if model.len() < len {
                    metadata.max_deleted_id = metadata.max_deleted_id.max(id);
                }
            }
            _ => {
                let kept = len.saturating_sub(rng.usize(..9));
                let strategy = if rng.bool() { TrimStrategy::MaxLen(kept as u64) } else { TrimStrategy::MinId(low) };
                let excess =
                    if matches!(strategy, TrimStrategy::MaxLen(_)) { len - kept } else { model.range(..low).count() };
                assert_eq!(editor.trim(Trim { strategy, approximate: false, limit: 60 }), excess.min(60) as u64);
                (0..excess.min(60)).for_each(|_| _ = model.pop_first());
            }
        }
        assert_eq!(catch_up(&mut replica, &mut editor), model.len() != len);
        let view = editor.view();
        assert_eq!((view.len(), view.metadata()), (model.len() as u64, metadata));
        assert_eq!(view.newest_id(), model.keys().next_back().copied());
        let wanted = (low <= high).then(|| model.range(low..=high)).into_iter().flatten();
        let wanted = wanted.map(|(&id, pairs)| (id, pairs.clone()));
        assert!(view.range(low..=high).map(owned).take(3).eq(wanted.clone().take(3)));
        assert!(view.range_reversed(low..=high).map(owned).take(3).eq(wanted.rev().take(3)));
        if step % 500 == 0 {
            for copy in [view, View::Large(&replica), View::Large(&rebuilt(&replica))] {
                assert!(copy.range(Id::ALL).map(owned).eq(model.clone()));
                assert!(copy.range_reversed(Id::ALL).map(owned).eq(model.clone().into_iter().rev()));
                assert_eq!(copy.metadata(), metadata);
            }
        }
    }
    editor.trim(Trim { strategy: TrimStrategy::MaxLen(0), approximate: true, limit: u64::MAX });
    assert_eq!(footprint(&editor), Stream::default().footprint());
}

struct Unlimited;

impl UndoQuota for Unlimited {
    fn acquire(&self, _: usize) -> bool {
        true
    }

    fn release(&self, _: usize) {}
}

fn steps_of(stream: &Stream) -> Vec<(u8, Vec<Vec<u8>>)> {
    let texts = |(name, value): (Element, Element)| [name.text().to_vec(), value.text().to_vec()];
    let entry = |it: Entry| (0, it.pairs().flat_map(texts).chain([it.id.to_bytes().to_vec()]).collect());
    let mut steps = Vec::from_iter(View::Large(stream).range(Id::ALL).map(entry));
    stream
        .emit_metadata(&mut |operation, fields| steps.push((operation, fields.iter().map(|it| it.to_vec()).collect())));
    steps
}

/// Makes an edit, after checking on a copy that a rollback reverses it.
fn reversibly<T>(editor: &mut Editor<Stream>, edit: impl Fn(&mut Editor<Stream>) -> T) -> T {
    if let View::Large(before) = editor.view() {
        let mut copy = Editor::open(Form::Large(Box::new(before.clone())), Journal::default());
        copy.journal.undo = Some(Box::new(UndoLog::new(Arc::new(Unlimited))));
        edit(&mut copy);
        let (Form::Large(mut stream), Journal { undo: Some(mut log), .. }) = copy.close() else { unreachable!() };
        while log.pop(|operation, fields| stream.revert(operation, fields).unwrap()).is_some() {}
        assert_eq!(steps_of(&stream), steps_of(before));
        assert_eq!(groups_of(View::Large(&stream)), groups_of(View::Large(before)));
    }
    edit(editor)
}

#[derive(Debug, Default, PartialEq)]
struct GroupModel {
    position: GroupPosition,
    consumers: BTreeMap<Vec<u8>, Activity>,
    pending: BTreeMap<Id, PendingEntry<'static>>,
    has_index_by_time: bool,
}

/// The names of all groups and consumers, which a model can borrow for as long as it lives.
static NAMES: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| std::array::from_fn(name));

fn detached((id, pending): (Id, PendingEntry)) -> (Id, PendingEntry<'static>) {
    let known = |consumer| NAMES.iter().find(|name| *name == consumer).unwrap();
    match pending {
        PendingEntry::Owned { consumer, delivery } => (id, PendingEntry::Owned { consumer: known(consumer), delivery }),
        PendingEntry::Released { rank, count } => (id, PendingEntry::Released { rank, count }),
    }
}

fn groups_of(view: View<Stream>) -> BTreeMap<Vec<u8>, GroupModel> {
    let groups = view.groups().map(|(name, group)| {
        let (position, has_index_by_time) = (group.position(), group.has_index_by_time());
        let mut model = GroupModel { position, has_index_by_time, ..GroupModel::default() };
        model.pending.extend(group.released_from(0).map(|(_, id)| detached((id, group.pending(id).unwrap()))));
        for consumer in group.consumers() {
            model.consumers.insert(consumer.name.to_vec(), consumer.activity);
            model.pending.extend(group.pending_of(&consumer.name, Id::ALL).map(detached));
        }
        let owned: usize = group.consumers().map(|consumer| consumer.pending_count()).sum();
        assert_eq!([group.pending_count(), owned + group.released_count()], [model.pending.len(); 2]);
        assert!(group.pending_in(Id::ALL).map(detached).eq(model.pending.clone()));
        assert_eq!(group.last_pending_id(), model.pending.keys().next_back().copied());
        assert_eq!(group.next_rank(), group.released_from(0).last().map_or(0, |(rank, _)| rank + 1));
        if has_index_by_time {
            let in_order = sorted(model.pending.iter().map(|(&id, pending)| match *pending {
                PendingEntry::Released { rank, .. } => (0, rank, id),
                PendingEntry::Owned { delivery, .. } => (1, delivery.at, id),
            }));
            assert!(group.in_claim_order().map(|(id, _)| id).eq(in_order.into_iter().map(|(_, _, id)| id)));
        }
        (name.to_vec(), model)
    });
    groups.collect()
}

/// Picks a step and applies it to `model`. With more `ids`, groups and consumers are removed less often.
fn random_group_step(rng: &mut Rng, model: &mut BTreeMap<Vec<u8>, GroupModel>, ids: u64) -> Step<'static> {
    let (group, consumer, id) = (&NAMES[rng.usize(..2)][..], &NAMES[rng.usize(..3)][..], at(rng.u64(..ids)));
    let (number, time, state) = (rng.u64(..2), rng.u64(..ids / 3), model.get_mut(group));
    match if rng.u64(..ids) < 12 { rng.u8(..47) } else { rng.u8(4..47) } {
        0 => {
            model.remove(group);
            Step::DestroyGroup { group }
        }
        1..3 => {
            if let Some(state) = state {
                state.consumers.remove(consumer);
                state.pending.retain(|_, pending| pending.owner() != Some(consumer));
            }
            Step::DeleteConsumer { group, consumer }
        }
        3 => {
            let is_wanted = rng.u8(..4) > 0;
            state.into_iter().for_each(|state| state.has_index_by_time = is_wanted);
            Step::SetIndexByTime { group, is_wanted }
        }
        4..8 => {
            let position = GroupPosition { last_delivered: id, entries_read: number.checked_sub(1) };
            model.entry(group.into()).or_default().position = position;
            Step::SetGroup { group, position }
        }
        8..15 => {
            let activity = Activity { seen_at: number, active_at: time.checked_sub(1) };
            state.map(|state| state.consumers.insert(consumer.into(), activity));
            Step::SetConsumer { group, consumer, activity }
        }
        15..21 => {
            state.map(|state| state.pending.remove(&id));
            Step::Acknowledge { group, id }
        }
        21..27 => {
            state.map(|state| state.pending.insert(id, PendingEntry::Released { rank: time, count: number }));
            Step::Release { group, id, rank: time, count: number }
        }
        _ => {
            let delivery = Delivery { at: time, count: number };
            let state = state.filter(|state| state.consumers.contains_key(consumer));
            state.map(|state| state.pending.insert(id, PendingEntry::Owned { consumer, delivery }));
            Step::SetPending { group, consumer, id, delivery }
        }
    }
}

#[test]
fn groups_follow_their_model() {
    let (mut rng, mut editor, mut replica) = (Rng::with_seed(2), journaled::<Stream>(), Stream::default());
    let mut model = BTreeMap::new();
    for _ in 0..3000 {
        let (step, before) = (random_group_step(&mut rng, &mut model, 12), groups_of(editor.view()));
        reversibly(&mut editor, |editor| editor.apply(step));
        assert_eq!(catch_up(&mut replica, &mut editor), model != before);
        assert_eq!(groups_of(editor.view()), model);
        let copy = rebuilt(&replica);
        assert_eq!(groups_of(View::Large(&copy)), model);
        assert_eq!(copy.sizes().logged, replica.sizes().logged);
    }
}

fn large(editor: &mut Editor<Stream>) -> &mut (dyn Large + 'static) {
    let Form::Large(stream) = &mut editor.form else { panic!("the stream was never written") };
    &mut **stream
}

fn evict_all(editor: &mut Editor<Stream>, store: &SharedStore) {
    while large(editor).evict_by_force(store, usize::MAX) {}
}

#[test]
fn groups_follow_their_model_while_their_blocks_come_and_go() {
    let (mut rng, mut editor, mut model) = (Rng::with_seed(5), Editor::<Stream>::default(), BTreeMap::new());
    let (disk, mut faults) = (MemoryPages::new(), 0);
    let store: SharedStore = disk.clone();
    disk.is_slow.store(true, Relaxed);
    for number in 1..=30_000 {
        let step = random_group_step(&mut rng, &mut model, 900);
        let (_, used) = pages::watch(false, || editor.apply(step));
        if used.fault.is_some() {
            assert!(!used.has_changed);
            faults += 1;
            editor.apply(step);
        }
        if number % 100 == 0 {
            evict_all(&mut editor, &store);
        }
        if number % 500 == 0 {
            let copy = Stream::decode(&mut &large(&mut editor).root()[..], &store).unwrap();
            assert_eq!(copy.sizes().logged, large(&mut editor).sizes().logged);
            assert_eq!(groups_of(View::Large(&copy)), model);
            editor.form = Form::Large(Box::new(copy));
        }
    }
    assert!(faults > 1000);
}

/// A stream whose group `g` has entries pending at the times in `ms`, which its first two consumers own in turn.
fn with_pending(ms: impl Iterator<Item = u64>) -> Editor<Stream> {
    let (mut editor, group) = (Editor::<Stream>::default(), b"g");
    editor.apply(Step::SetGroup { group, position: GroupPosition::default() });
    for consumer in &NAMES[..2] {
        editor.apply(Step::SetConsumer { group, consumer, activity: Activity::at(0) });
    }
    for ms in ms {
        let (consumer, delivery) = (&NAMES[ms as usize % 2], Delivery { at: ms, count: 1 });
        assert!(editor.apply(Step::SetPending { group, consumer, id: at(ms), delivery }));
    }
    editor
}

#[test]
fn pending_entries_take_little_memory_in_any_order() {
    assert!(footprint(&with_pending(0..3)) < 2048);
    assert!(footprint(&with_pending(0..10_000)) < 10_000 * 105);
    assert!(footprint(&with_pending((0..170).chain((170..10_000).rev()))) < 10_000 * 200);

    let mut editor = with_pending(0..10_000);
    for ms in (0..10_000).filter(|ms| ms % 50 > 0) {
        assert!(editor.apply(Step::Acknowledge { group: b"g", id: at(ms) }));
    }
    assert!(footprint(&editor) < 200 * 400);
}

#[test]
fn a_long_list_of_pending_entries_need_not_be_in_memory() {
    let (mut editor, disk, group) = (with_pending(1 << 40..(1 << 40) + 30_000), MemoryPages::new(), b"g");
    let store: SharedStore = disk.clone();
    evict_all(&mut editor, &store);
    let (exact, estimate) = (disk.bytes() + large(&mut editor).root().len(), large(&mut editor).sizes().logged);
    assert!((exact..exact + exact / 4).contains(&estimate), "{estimate} for {exact}");

    let mut scanned = 0;
    editor.view().group(group).unwrap().scan_pending(Some(&NAMES[1]), Id::ALL, &mut |_, _| {
        scanned += 1;
        true
    });
    assert_eq!(scanned, 15_000);
    assert!(footprint(&editor) < 100_000);

    assert!(editor.apply(Step::SetIndexByTime { group, is_wanted: true }));
    assert!(footprint(&editor) < 100_000);
    disk.is_short_of_memory.store(true, Relaxed);
    assert!(editor.apply(Step::DeleteConsumer { group, consumer: &NAMES[0] }));
    assert!(footprint(&editor) < 200_000);
    assert_eq!(groups_of(editor.view())[&group[..]].pending.len(), 15_000);

    evict_all(&mut editor, &store);
    let reads = disk.reads.load(Relaxed);
    assert!(editor.apply(Step::Add { id: Id::MAX, pairs: &[b"a", b"b"] }));
    assert_eq!(disk.reads.load(Relaxed), reads);
    assert!(editor.apply(Step::DestroyGroup { group }));
    assert!(disk.reads.load(Relaxed) <= reads + 8);
    assert_eq!(large(&mut editor).oldest_page(), None);
}

#[test]
fn trims_that_regard_the_groups_follow_their_model() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..60 {
        let (mut editor, mut replica, len) = (journaled::<Stream>(), Stream::default(), rng.u64(1..400));
        (1..=len).for_each(|ms| _ = editor.apply(Step::Add { id: at(ms), pairs: &[b"a", &[b'x'; 30]] }));
        for group in &[b"g", b"h"][rng.usize(..3)..] {
            let position = GroupPosition { last_delivered: at(rng.u64(len / 2..=len)), entries_read: None };
            editor.apply(Step::SetGroup { group: *group, position });
            (0..9).for_each(|rank| {
                _ = editor.apply(Step::Release { group: *group, id: at(rng.u64(..len)), rank, count: 1 })
            });
        }
        (0..len / 8).for_each(|_| _ = editor.apply(Step::Delete { id: at(rng.u64(..len)) }));
        let (mut groups, mut ids) =
            (groups_of(editor.view()), Vec::from_iter(editor.view().range(Id::ALL).map(|it| it.id)));
        let (threshold, limit, metadata) = (rng.u64(..=len), rng.u64(1..500), editor.view().metadata());
        let (strategy, most, below) = match rng.bool() {
            true => (TrimStrategy::MaxLen(threshold), (ids.len() as u64).saturating_sub(threshold), Id::MAX),
            false => (TrimStrategy::MinId(at(threshold)), u64::MAX, at(threshold)),
        };
        let references = if rng.bool() { References::Delete } else { References::Respect };
        let is_free =
            |id: &Id| groups.values().all(|it| *id <= it.position.last_delivered && !it.pending.contains_key(id));
        let droppable =
            ids.iter().copied().filter(|id| *id < below && (references == References::Delete || is_free(id)));
        let dropped = Vec::from_iter(droppable.take(most.min(limit) as usize));
        ids.retain(|id| !dropped.contains(id));
        groups.values_mut().for_each(|group| group.pending.retain(|id, _| !dropped.contains(id)));

        let trim = Trim { strategy, approximate: rng.bool(), limit };
        assert_eq!(reversibly(&mut editor, |editor| editor.trim_with(trim, references)), dropped.len() as u64);
        catch_up(&mut replica, &mut editor);
        for view in [editor.view(), View::Large(&replica)] {
            assert_eq!(Vec::from_iter(view.range(Id::ALL).map(|entry| entry.id)), ids);
            assert_eq!((&groups_of(view), view.metadata()), (&groups, metadata));
        }
    }
}

#[test]
fn records_of_messages_follow_their_model() {
    let (mut rng, mut editor, mut replica) = (Rng::with_seed(4), journaled::<Stream>(), Stream::default());
    let (mut limits, mut now) = (RecordLimits { seconds: 2, per_producer: 3 }, 0);
    // Each record's id, producer and message, from the oldest on.
    let mut model = Vec::<(Id, Vec<u8>, Vec<u8>)>::new();
    for seq in 0..2000 {
        now += rng.u64(..300);
        let (id, producer, message) = (Id { ms: now, seq }, name(rng.usize(..4)), name(rng.usize(..6)));
        match rng.u8(..40) {
            0 => {
                let new = RecordLimits { seconds: rng.u64(1..4), per_producer: rng.u64(1..4) };
                reversibly(&mut editor, |editor| editor.set_record_limits(new));
                model.retain(|_| new == limits);
                limits = new;
            }
            1..5 => reversibly(&mut editor, |editor| editor.expire_records(now)),
            _ => {
                reversibly(&mut editor, |editor| editor.record_message((&producer, &message), id, limits));
                model.retain(|record| (&record.1, &record.2) != (&producer, &message));
                let own = Vec::from_iter((0..model.len()).filter(|&at| model[at].1 == producer));
                if own.len() as u64 == limits.per_producer {
                    model.remove(own[0]);
                }
                model.push((id, producer.clone(), message));
            }
        }
        model.retain(|record| record.0.ms + limits.seconds * 1000 > now);
        catch_up(&mut replica, &mut editor);
        let (copy, message) = (rebuilt(&replica), name(rng.usize(..6)));
        let names = BTreeSet::from_iter(model.iter().map(|record| &record.1));
        let found = model.iter().find(|record| (&record.1, &record.2) == (&producer, &message)).map(|record| record.0);
        for producers in [editor.view(), View::Large(&copy)].map(|view| view.producers().unwrap()) {
            assert_eq!(producers.live_counts(now), (names.len(), model.len()));
            assert_eq!(producers.find(&producer, &message, now), found);
        }
        assert_eq!((copy.footprint(), copy.sizes().logged), (replica.footprint(), replica.sizes().logged));
    }
    editor.expire_records(u64::MAX);
    assert_eq!(footprint(&editor), Stream::default().footprint() + size_of::<Producers>());
}

#[test]
fn an_approximate_trim_drops_hundreds_or_whole_blocks() {
    let trim = |count| Trim { strategy: TrimStrategy::MaxLen(count), approximate: true, limit: u64::MAX };
    assert_eq!(filled(300, b"1").trim(trim(201)), 0);
    assert_eq!(filled(300, b"1").trim(trim(55)), 200);
    assert_eq!(filled(5, &[b'x'; 4000]).trim(trim(2)), 3);
}

#[test]
fn entries_share_their_field_names() {
    assert!(footprint(&filled(10, b"value")) < 512);
    assert!(footprint(&filled(30_000, b"value")) < 30_000 * 11);
}

#[test]
fn a_stream_refuses_steps_that_do_not_fit_it() {
    let mut stream = Stream::default();
    stream.replay(0, &[&[5, 5], b"a", b"b"]).unwrap();
    let steps: [(u8, &[&[u8]]); 10] = [
        (0, &[&[5, 5], b"a", b"b"]),
        (0, &[&[6, 6], b"a"]),
        (1, &[]),
        (2, &[&[2]]),
        (3, &[&[1, 1, 0, 0, 1]]),
        (3, &[&[9; 6]]),
        (9, &[&[5, 5], b"no such group"]),
        (11, &[&[5, 5, 0, 0], b"no such group"]),
        (13, &[&[0, 1, 0, 0]]),
        (14, &[&[5, 5], b"before", b"any limits"]),
    ];
    for (operation, fields) in steps {
        assert_eq!(stream.replay(operation, fields), Err(Malformed));
    }
    assert_eq!(View::Large(&stream).len(), 1);
}
