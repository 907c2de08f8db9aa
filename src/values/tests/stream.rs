//! Tests streams and their consumer groups against maps as the model.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{catch_up, journaled, name, rebuilt};
use crate::values::stream::{Delivery, Entry, GroupPosition, Id, Metadata, Step, Trim, TrimStrategy};
use crate::values::{Editor, Large, Malformed, Stream, View};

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

#[derive(Debug, Default, PartialEq)]
struct GroupModel {
    position: GroupPosition,
    seen_at: BTreeMap<Vec<u8>, u64>,
    pending: BTreeMap<Id, (Vec<u8>, Delivery)>,
}

fn groups_of(view: View<Stream>) -> BTreeMap<Vec<u8>, GroupModel> {
    let groups = view.groups().map(|(name, group)| {
        let mut model = GroupModel { position: group.position, ..GroupModel::default() };
        for consumer in group.consumers() {
            model.seen_at.insert(consumer.name.to_vec(), consumer.seen_at);
            let pending = group.pending_of(&consumer.name, Id::ALL);
            model.pending.extend(pending.map(|(id, pending)| (id, (pending.consumer.to_vec(), pending.delivery))));
        }
        assert_eq!(group.pending_count(), model.pending.len());
        assert_eq!(group.consumers().map(|consumer| consumer.pending_count()).sum::<usize>(), model.pending.len());
        (name.to_vec(), model)
    });
    groups.collect()
}

#[test]
fn groups_follow_their_model() {
    let (mut rng, mut editor, mut replica) = (Rng::with_seed(2), journaled::<Stream>(), Stream::default());
    let mut model = BTreeMap::<Vec<u8>, GroupModel>::new();
    for _ in 0..3000 {
        let (group, consumer, id) = (name(rng.usize(..2)), name(rng.usize(..3)), at(rng.u64(..12)));
        let (number, before) = (rng.u64(..2), groups_of(editor.view()));
        let (group, consumer) = (&group[..], &consumer[..]);
        let state = model.get_mut(group);
        match rng.u8(..40) {
            0 => _ = (editor.apply(Step::DestroyGroup { group }), model.remove(group)),
            1..5 => {
                let position = GroupPosition { last_delivered: id, entries_read: number.checked_sub(1) };
                editor.apply(Step::SetGroup { group, position });
                model.entry(group.into()).or_default().position = position;
            }
            5..12 => {
                editor.apply(Step::SetConsumer { group, consumer, seen_at: number });
                state.map(|state| state.seen_at.insert(consumer.into(), number));
            }
            12..14 => {
                editor.apply(Step::DeleteConsumer { group, consumer });
                if let Some(state) = state {
                    state.seen_at.remove(consumer);
                    state.pending.retain(|_, (owner, _)| *owner != consumer);
                }
            }
            14..20 => _ = (editor.apply(Step::Acknowledge { group, id }), state.map(|state| state.pending.remove(&id))),
            _ => {
                let delivery = Delivery { at: 5, count: number };
                editor.apply(Step::SetPending { group, consumer, id, delivery });
                let state = state.filter(|state| state.seen_at.contains_key(consumer));
                state.map(|state| state.pending.insert(id, (consumer.into(), delivery)));
            }
        }
        assert_eq!(catch_up(&mut replica, &mut editor), model != before);
        assert_eq!(groups_of(editor.view()), model);
        let copy = rebuilt(&replica);
        assert_eq!(groups_of(View::Large(&copy)), model);
        assert_eq!(copy.footprint(), replica.footprint());
    }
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
    let steps: [(u8, &[&[u8]]); 7] = [
        (0, &[&[5, 5], b"a", b"b"]),
        (0, &[&[6, 6], b"a"]),
        (1, &[]),
        (2, &[&[2]]),
        (3, &[&[1, 1, 0, 0, 1]]),
        (3, &[&[9; 6]]),
        (9, &[&[5, 5], b"no such group"]),
    ];
    for (operation, fields) in steps {
        assert_eq!(stream.replay(operation, fields), Err(Malformed));
    }
    assert_eq!(View::Large(&stream).len(), 1);
}
