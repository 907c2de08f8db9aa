//! The form of a tree's nodes on disk. `docs/data-directory.md` specifies it.
//!
//! A node is its height, and then a block's own bytes or a branch's children. A child is either the place of its page,
//! or is nested in its parent. So a small collection needs no pages at all.

use std::num::NonZeroU64;

use super::node::{Branch, Child, FANOUT, Node, Page};
use super::{Block, Key, MAX_DEPTH, Pager, Tree};
use crate::number::varint;
use crate::values::pages::{self, Output, SharedStore};

/// No tree has so many elements or bytes. Refusing more keeps every sum from overflowing.
const MAX_TOTAL: u64 = 1 << 52;

impl<B: Block> Tree<B> {
    /// Writes the root, with all dirty nodes nested in it.
    pub fn encode(&self, out: Output) {
        encode_nested(&self.root, out);
    }

    /// Takes what `encode` wrote off the front of untrusted `input`.
    pub fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Tree<B>> {
        let mut tree = Tree::with_root(Node::decode(varint::take_bytes(input)?, None)?);
        if tree.root.oldest() != u64::MAX {
            tree.pager = Some(Pager::new(store));
        }
        Some(tree)
    }

    /// Reads a cold child, and leaves it cold.
    pub(super) fn read(&self, branch: &Branch<B>, index: usize) -> Option<Node<B>> {
        let (pager, page) = self.pager.as_ref().zip(branch.children[index].page).expect("a cold child has a page");
        let mut found = None;
        pages::read(&*pager.store, page.place(), &mut |bytes| {
            let is_as_described = |node: &Node<B>| {
                node.count() == branch.counts[index]
                    && node.first_key() == branch.first_keys[index]
                    && node.oldest().min(page.position.get()) == page.oldest
            };
            found = Node::decode(bytes, Some(branch.height - 1)).filter(is_as_described);
            found.is_some()
        });
        found
    }
}

fn encode_nested<B: Block>(node: &Node<B>, out: Output) {
    let mut len = 0;
    node.encode(&mut |piece| len += piece.len());
    out(&varint::encode(len as u64));
    node.encode(out);
}

impl<B: Block> Node<B> {
    pub(super) fn encode(&self, out: Output) {
        out(&[self.height()]);
        let branch = match self {
            Node::Block(block) => return block.encode(out),
            Node::Branch(branch) => branch,
        };
        let mut bytes = Vec::with_capacity(24 * branch.children.len());
        (branch.children.len() as u64).encode(&mut bytes);
        for (index, child) in branch.children.iter().enumerate() {
            let Some(Page { position, len, oldest, size }) = child.page else {
                bytes.push(0);
                out(&std::mem::take(&mut bytes));
                encode_nested(child.node.get().expect("a dirty child is in memory"), out);
                continue;
            };
            let fence = child.fence.as_deref().map_or(&[][..], |fence| fence);
            position.get().encode(&mut bytes);
            for number in [len, (position.get() - oldest) as usize, size, branch.counts[index], fence.len()] {
                (number as u64).encode(&mut bytes);
            }
            bytes.extend_from_slice(fence);
            branch.first_keys[index].encode(&mut bytes);
        }
        out(&bytes);
    }

    /// Only a root, which has no `expected_height`, may be empty.
    fn decode(bytes: &[u8], expected_height: Option<u8>) -> Option<Node<B>> {
        let (&height, mut input) = bytes.split_first()?;
        if expected_height.is_some_and(|expected| expected != height) || usize::from(height) > MAX_DEPTH - 2 {
            return None;
        } else if height == 0 {
            return B::decode(input).filter(|block| block.len() > 0 || expected_height.is_none()).map(Node::Block);
        }
        let number = |input: &mut &[u8]| varint::take(input).filter(|&it| it < MAX_TOTAL).map(|it| it as usize);
        let len = number(&mut input).filter(|len| (1..FANOUT).contains(len))?;
        let mut branch = Branch::with_capacity(height, len);
        for index in 0..len {
            let Some(position) = NonZeroU64::new(varint::take(&mut input)?) else {
                branch.insert(index, Node::decode(varint::take_bytes(&mut input)?, Some(height - 1))?);
                continue;
            };
            let (len, oldest) = (number(&mut input)?, position.get().checked_sub(varint::take(&mut input)?)?);
            let mut child = Child::cold(Page { position, len, oldest, size: number(&mut input)? });
            branch.counts.push(number(&mut input).filter(|&count| count > 0 && oldest < u64::MAX)?);
            let fence = Some(varint::take_bytes(&mut input)?).filter(|fence| !fence.is_empty());
            child.fence = fence.map(|fence| Box::new(fence.into()));
            branch.first_keys.push(B::Key::decode(&mut input)?);
            branch.children.push(child);
        }
        let is_valid = input.is_empty() && branch.first_keys.is_sorted();
        Some(Node::Branch(Box::new(branch))).filter(|node| is_valid && (node.count() as u64) < MAX_TOTAL)
    }
}
