//! Tests lists against a `VecDeque` as the model.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{catch_up, is_packed, journaled, rebuilt};
use crate::values::list::INSERT;
use crate::values::{BLOCK, Editor, Element, End, Large, List, Malformed, View};

type Model = VecDeque<Vec<u8>>;

fn texts<'a>(elements: impl Iterator<Item = Element<'a>>) -> Model {
    elements.map(|element| element.text().to_vec()).collect()
}

fn large(editor: &Editor<List>) -> &List {
    let View::Large(list) = editor.view() else { panic!("the list is packed") };
    list
}

/// Returns a random text. The choices cover every encoding, and are few enough to repeat.
fn text(rng: &mut Rng, longest: usize) -> Vec<u8> {
    match rng.u8(..8) {
        0..3 => (rng.i64(-2..3) << (rng.u32(..8) * 8)).to_string().into_bytes(),
        3..7 => vec![b'a'; rng.usize(..6) * 3],
        _ => vec![b'b'; [245, 246, 900, 2100, 5000, 70_000][rng.usize(..6)].min(longest)],
    }
}

fn edit_both(editor: &mut Editor<List>, model: &mut Model, text: Vec<u8>, growing: bool, rng: &mut Rng) -> bool {
    let (end, index, len) = (if rng.bool() { End::Front } else { End::Back }, rng.usize(..=model.len()), model.len());
    match rng.u8(..10) + if growing { 0 } else { 5 } {
        0..5 => {
            editor.push(end, &text);
            model.insert(end.choose(0, len), text);
            true
        }
        5..7 => {
            if index < len {
                editor.splice(INSERT, index, &text)
            } else {
                editor.push(End::Back, &text)
            }
            model.insert(index, text);
            true
        }
        7 => {
            editor.set(index, &text);
            model.get_mut(index).is_some_and(|old| std::mem::replace(old, text.clone()) != text)
        }
        8 | 10 => {
            let most = rng.usize(..if growing { 3 } else { 30 });
            let mut found: Vec<usize> = (0..len).filter(|&index| model[index] == text).collect();
            found.drain(end.choose(most.min(found.len())..found.len(), 0..found.len().saturating_sub(most)));
            assert_eq!(editor.remove_equal(end, &text, most), found.len());
            found.iter().rev().for_each(|&index| _ = model.remove(index));
            !found.is_empty()
        }
        _ => {
            let count = rng.usize(..4);
            editor.drop_from(end, count);
            model.drain(end.choose(0..count.min(len), len.saturating_sub(count)..len));
            model.len() < len
        }
    }
}

fn assert_holds(view: View<List>, model: &Model) {
    assert!(texts(view.iter_from(End::Front)) == *model);
    assert!(texts(view.iter_from(End::Back)).iter().eq(model.iter().rev()));
}

#[test]
fn a_list_follows_its_model_as_it_fills_and_drains() {
    for (seed, steps, longest) in [(1, 400, 9), (2, 300, 900), (3, 2500, 246), (4, 4000, 70_000)] {
        let (mut rng, mut editor) = (Rng::with_seed(seed), journaled::<List>());
        let (mut model, mut replica) = (Model::new(), List::default());
        for step in 0..steps * 2 {
            let changed = edit_both(&mut editor, &mut model, text(&mut rng, longest), step < steps, &mut rng);
            assert_eq!(catch_up(&mut replica, &mut editor), changed);
            let (view, start) = (editor.view(), rng.usize(..model.len() + 2));
            assert_eq!(view.len(), model.len());
            assert_eq!(view.peek(End::Front), model.front().map(|text| Element::new(text)));
            assert_eq!(view.peek(End::Back), model.back().map(|text| Element::new(text)));
            assert!(texts(view.range(start..start + 3)).iter().eq(model.iter().skip(start).take(3)));
            if step % (steps / 5) == 0 {
                assert_holds(view, &model);
                assert_holds(View::Large(&replica), &model);
                assert_holds(View::Large(&rebuilt(&replica)), &model);
            }
            if step == steps {
                assert!(!is_packed(&editor));
            }
        }
        editor.drop_from(End::Back, usize::MAX);
        catch_up(&mut replica, &mut editor);
        assert!(matches!(editor.view(), View::Packed([])) && replica.should_delete_key());
        assert!(replica.footprint() < 1000);
    }
}

#[test]
fn only_the_plain_spelling_of_a_number_is_stored_as_one() {
    let limits = ["9223372036854775807", "9223372036854775808", "-9223372036854775808", "-9223372036854775809"];
    let spellings = ["", "0", "-0", "00", "01", "+1", "-", "1 ", "1e3", "127", "128", "-128", "-129", "32768"];
    let model: Model = spellings.iter().chain(&limits).map(|text| text.as_bytes().to_vec()).collect();
    let mut editor = Editor::<List>::default();
    model.iter().for_each(|text| editor.push(End::Back, text));
    assert_holds(editor.view(), &model);
}

#[test]
fn a_long_list_wastes_little_and_grows_in_small_steps() {
    for (size, count, most_per_element) in [(10, 60_000, 11.4), (100, 8000, 106.5), (2100, 700, 2450.0)] {
        let (mut editor, mut before) = (Editor::<List>::default(), BLOCK);
        for _ in 0..count {
            editor.push(End::Front, &vec![b'x'; size]);
            if let View::Large(list) = editor.view() {
                assert!(list.footprint() <= before + 4 * BLOCK);
                before = list.footprint();
            }
        }
        assert!(before as f64 <= count as f64 * most_per_element, "{before} for {count} of {size}");
    }
}

#[test]
fn a_list_gives_memory_back_when_it_is_thinned_or_small() {
    let mut editor = Editor::<List>::default();
    (0..20_000).for_each(|number| editor.push(End::Back, if number % 100 == 0 { b"kept" } else { b"unwanted" }));
    assert_eq!(editor.remove_equal(End::Back, b"unwanted", usize::MAX), 19_800);
    assert!(large(&editor).footprint() < 2 * BLOCK);
    editor.drop_from(End::Front, 190);
    assert!(is_packed(&editor));
}

#[test]
fn a_list_refuses_steps_that_do_not_fit_it() {
    let mut list = List::default();
    list.replay(1, &[b"a"]).unwrap();
    let steps: [(u8, &[&[u8]]); 6] =
        [(2, &[&[2]]), (3, &[]), (4, &[&[1], b"b"]), (6, &[&[1], b"b"]), (7, &[&[0x80], b"b"]), (8, &[])];
    for (operation, fields) in steps {
        assert_eq!(list.replay(operation, fields), Err(Malformed));
    }
    assert_eq!(texts(View::Large(&list).iter_from(End::Front)), [b"a"]);
}
