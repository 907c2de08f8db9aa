//! Tests that a value written in parts is the value written whole.

use super::{ValueCursor, payload, write_part, write_whole};
use crate::config::DumpTarget;
use crate::values::stream::{Activity, Delivery, GroupPosition, Id, RecordLimits, Step};
use crate::values::{Collection, Editor, End, Form, Hash, Kind, List, Set, SortedSet, Stream, ValueRef};

/// A part may pass what was asked for by one element, of at most `slack` bytes.
fn check_parts(value: ValueRef, slack: usize) {
    DumpTarget::ALL.iter().for_each(|&target| check_parts_for(value, slack, target));
}

fn check_parts_for(value: ValueRef, slack: usize, target: DumpTarget) {
    let (mut whole, mut cursor) = (Vec::new(), ValueCursor::default());
    write_whole(&mut whole, value, target).unwrap();
    for enough in [0, 1, 100, 5000, usize::MAX] {
        let (mut out, mut is_complete) = (Vec::new(), false);
        while !is_complete {
            let before = out.len();
            is_complete = write_part(&mut out, value, target, &mut cursor, enough);
            assert!(out.len() - before <= enough.saturating_add(slack));
        }
        assert_eq!(out, whole, "in parts of {enough}");
    }
    let mut out = b"before".to_vec();
    payload::write(&mut out, value, target);
    assert_eq!(payload::body(&out[6..]).unwrap()[1..], whole);
}

fn check_collection<C: Collection>(slack: usize, add: impl Fn(&mut Editor<C>, u64)) {
    for len in [1, 10, 3000] {
        let mut editor = Editor::default();
        (1..=len).for_each(|number| add(&mut editor, number));
        match editor.close().0 {
            Form::Packed(bytes) => check_parts(ValueRef::new(C::KIND, &bytes, None), slack),
            Form::Large(large) => check_parts(ValueRef::new(C::KIND, &[], Some(&*large)), slack),
        }
    }
}

#[test]
fn a_string_is_written_in_parts() {
    for text in [&b""[..], b"-2147483648", b"-21474836480", &[b'x'; 20_000]] {
        check_parts(ValueRef::new(Kind::String, text, None), 12);
    }
}

#[test]
fn a_collection_is_written_in_parts() {
    let text = |number| format!("n{number}").into_bytes();
    check_collection::<List>(20, |list, number| list.push(End::Back, &text(number)));
    check_collection::<Set>(20, |set, number| _ = set.add(&text(number)));
    check_collection::<Hash>(20, |hash, number| _ = hash.set(&text(number), b"7"));
    check_collection::<SortedSet>(20, |set, number| _ = set.set(&text(number), (number % 9) as f64));
}

#[test]
fn a_stream_and_its_pending_entries_are_written_in_parts() {
    check_collection::<Stream>(2000, |stream, number| {
        let id = if number == 3000 { Id::MAX } else { Id { ms: number, seq: 0 } };
        stream.apply(Step::Add { id, pairs: &[b"f", b"v"] });
        for group in [&b""[..], b"g", b"g\0"] {
            let consumer = &[0; 2][..number as usize % 3];
            stream.apply(Step::SetGroup { group, position: GroupPosition::default() });
            stream.apply(Step::SetConsumer { group, consumer, activity: Activity::at(number) });
            stream.apply(Step::SetPending { group, consumer, id, delivery: Delivery { at: number, count: 1 } });
        }
    });
}

#[test]
fn released_entries_and_records_are_written_in_parts() {
    check_collection::<Stream>(2000, |stream, number| {
        let (id, text) = (Id { ms: number, seq: 0 }, number.to_string());
        stream.apply(Step::Add { id, pairs: &[b"f", b"v"] });
        stream.record_message((&[0; 2][..number as usize % 3], text.as_bytes()), id, RecordLimits::DEFAULT);
        for (group, consumer) in [(b"g", &b""[..]), (b"h", b"c")] {
            stream.apply(Step::SetGroup { group, position: GroupPosition::default() });
            stream.apply(Step::SetConsumer { group, consumer, activity: Activity::default() });
            stream.apply(match number % 2 {
                0 => Step::SetPending { group, consumer, id, delivery: Delivery { at: number, count: 1 } },
                _ => Step::Release { group, id, rank: 3000 - number, count: 1 },
            });
        }
    });
}
