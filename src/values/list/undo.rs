//! The steps that take back a change to a large list. Each function tells whether the undo log had room for them.

use super::{DELETE, End, INSERT, List, PUSH_BACK, PUSH_FRONT, SET};
use crate::number::varint;
use crate::values::element::Element;
use crate::values::{BLOCK, REMOVAL_SLICE, UndoLog, View};

/// Moves `count` elements from the list to the log, or as many as that has room for.
#[inline(never)]
pub fn save_and_drop(log: &mut UndoLog, list: &mut List, end: End, mut count: usize) {
    while count > 0 {
        let mut bytes = 0;
        let slice = View::Large(&*list).walk(end).take(count.min(REMOVAL_SLICE)).map(Element::text);
        let mut fits = |len: usize| {
            bytes += len;
            bytes - len < BLOCK
        };
        let texts: Vec<_> = slice.take_while(|text| fits(text.len())).collect();
        let innermost_first: Vec<&[u8]> = texts.iter().rev().map(|text| &**text).collect();
        if !log.push(end.choose(PUSH_FRONT, PUSH_BACK), &innermost_first) {
            return;
        }
        let saved = texts.len();
        list.drop_from(end, saved);
        count -= saved;
    }
}

/// For removing up to `most` elements that equal `text`. It saves them all or none.
pub fn save_equal(log: &mut UndoLog, list: &List, end: End, text: &[u8], most: usize) -> bool {
    let (unwanted, steps_before) = (Element::new(text), log.len());
    let distances = View::Large(list).walk(end).enumerate().filter(|&(_, element)| element == unwanted);
    let is_saved = distances.take(most).enumerate().all(|(removed, (distance, _))| {
        let index = end.choose(distance - removed, list.len() - 1 - distance);
        log.push(INSERT, &[&varint::encode(index as u64), text])
    });
    if !is_saved {
        log.truncate(steps_before);
    }
    is_saved
}

/// For inserting or replacing at `index`.
pub fn save_splice(log: &mut UndoLog, list: &List, operation: u8, index: usize) -> bool {
    let number = varint::encode(index as u64);
    match View::Large(list).range(index..index + 1).next() {
        Some(old) if operation == SET => log.push(SET, &[&number, &old.text()]),
        _ => log.push(DELETE, &[&number]),
    }
}
