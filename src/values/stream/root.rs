//! A stream's root on disk: the root of its entries, and then the steps that rebuild all else.

use super::entries::Entries;
use super::{Id, Step, Stream};
use crate::values::pages::{Output, SharedStore};
use crate::values::{Large, step_codec};

impl Stream {
    pub(super) fn encode_root(&self, out: Output) {
        self.entries.encode(out);
        self.emit_steps(&mut |operation, fields| step_codec::encode(operation, fields, &mut *out));
    }

    /// Takes all of `input`.
    pub(super) fn decode_root(input: &mut &[u8], store: &SharedStore) -> Option<Stream> {
        let mut stream = Stream::default();
        stream.entries = Entries::decode(input, store)?;
        stream.metadata.last_id = stream.entries.newest_id().unwrap_or_default();
        step_codec::decode(std::mem::take(input), |operation, fields| stream.replay(operation, fields)).ok()?;
        Some(stream)
    }

    pub(in crate::values) fn emit_steps(&self, emit: &mut dyn FnMut(u8, &[&[u8]])) {
        Step::SetMetadata(self.metadata).encode(emit);
        for (group, state) in &self.groups {
            Step::SetGroup { group, position: state.position }.encode(emit);
            for consumer in state.consumers() {
                Step::SetConsumer { group, consumer: &consumer.name, activity: consumer.activity }.encode(emit);
            }
            for (id, pending) in state.pending_in(Id::ALL) {
                Step::restoring(group, id, pending).encode(emit);
            }
        }
        let Some(producers) = &self.producers else { return };
        Step::SetIdempotence(Some(producers.idempotence)).encode(emit);
        for (producer, state) in producers.iter_from(b"") {
            state.records().for_each(|(id, message)| Step::Record { producer, message, id }.encode(emit));
        }
    }
}
