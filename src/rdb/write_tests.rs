//! Tests that a value written in parts is the value written whole.

use super::{ValueCursor, payload, write_part, write_whole};
use crate::config::DumpTarget;
use crate::values::stream::{Delivery, GroupPosition, Id, Step};
use crate::values::{Collection, Editor, End, Form, Hash, Kind, List, Set, SortedSet, Stream, ValueRef};

const TARGET: DumpTarget = DumpTarget::Redis88;

/// A part may pass what was asked for by one element, of at most `slack` bytes.
fn check_parts(value: ValueRef, slack: usize) {
    let (mut whole, mut cursor) = (Vec::new(), ValueCursor::default());
    write_whole(&mut whole, value, TARGET).unwrap();
    for enough in [0, 1, 100, 5000, usize::MAX] {
        let (mut out, mut is_complete) = (Vec::new(), false);
        while !is_complete {
            let before = out.len();
            is_complete = write_part(&mut out, value, TARGET, &mut cursor, enough);
            assert!(out.len() - before <= enough.saturating_add(slack));
        }
        assert_eq!(out, whole, "in parts of {enough}");
    }
    let mut out = b"before".to_vec();
    payload::write(&mut out, value, TARGET);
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
            stream.apply(Step::SetConsumer { group, consumer, seen_at: number });
            stream.apply(Step::SetPending { group, consumer, id, delivery: Delivery { at: number, count: 1 } });
        }
    });
}
