//! For tests: compares what a tree keeps up to date step by step with a recount of the nodes in memory.

use super::node::{FANOUT, Node};
use super::{Block, Tree};

pub fn assert_sound<B: Block>(tree: &Tree<B>) -> u8 {
    let totals = tree.root.totals();
    assert_eq!(tree.len, tree.root.count(), "the length");
    assert_eq!(tree.size, totals.size, "the size");
    assert_eq!(tree.unwritten, totals.unwritten, "the unwritten size");
    assert_eq!(tree.footprint(), totals.footprint, "the footprint");
    assert_summaries(&tree.root, false);
    tree.root.height() + 1
}

fn assert_summaries<B: Block>(node: &Node<B>, is_clean: bool) {
    let Node::Branch(branch) = node else { return };
    assert!((1..FANOUT).contains(&branch.children.len()) && branch.first_keys.is_sorted());
    for (index, child) in branch.children.iter().enumerate() {
        assert!(branch.counts[index] > 0 && (child.page.is_some() || !is_clean && child.node.get().is_some()));
        let Some(below) = child.node.get() else { continue };
        assert!(below.count() == branch.counts[index] && below.first_key() == branch.first_keys[index]);
        assert_eq!(below.height() + 1, branch.height);
        if let Some(page) = child.page {
            assert_eq!((page.size, page.oldest), (below.totals().size, below.oldest().min(page.position.get())));
        }
        assert_summaries(below, child.page.is_some());
    }
}
