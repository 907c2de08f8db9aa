//! Tests of the encodings that Redis 7.0 does not write, and of edge cases in those that it does.

use super::listpack::{self, Totals};
use super::{CHECKSUM, Encoding, Error, Piece, Reader, Result, lzf, payload};
use crate::config::DumpTarget;
use crate::values::Element;
use crate::values::stream::Step;

/// Reads a value, and describes each of its pieces in one word.
fn read(encoding: Encoding, bytes: &[u8]) -> Result<String> {
    let mut words = Vec::new();
    Reader::new(bytes, &mut |request| panic!("asked for {request:?}")).value(encoding, &mut |piece| {
        words.push(match piece {
            Piece::Text(text) => text.escape_ascii().to_string(),
            Piece::Field { name, value, deadline } => {
                let until = deadline.map_or(String::new(), |deadline| format!("-until-{}", deadline.0));
                format!("{}={}{until}", name.escape_ascii(), value.escape_ascii())
            }
            Piece::Scored { member, score } => format!("{}@{score}", member.escape_ascii()),
            Piece::Stream(Step::SetMetadata(metadata)) => format!("until-{}", metadata.last_id),
            Piece::Stream(Step::SetGroup { position, .. }) => format!("read-{:?}", position.entries_read),
            Piece::Stream(Step::SetConsumer { activity, .. }) => {
                format!("seen-{}-{:?}", activity.seen_at, activity.active_at)
            }
            Piece::Stream(Step::Release { id, rank, count, .. }) => format!("pending-{id}-{rank}-{count}"),
            Piece::Released { id, rank, .. } => format!("released-{id}-{rank}"),
            Piece::Stream(Step::SetIdempotence(Some(it))) => format!("{}s-{}-added", it.limits.seconds, it.added),
            Piece::Stream(Step::Record { id, .. }) => format!("record-{id}"),
            Piece::Stream(Step::Add { id, .. }) | Piece::Owned { id, .. } => id.to_string(),
            Piece::Stream(_) => panic!("a dump only adds to a stream"),
        });
        Ok(())
    })?;
    Ok(words.join(" "))
}

#[test]
fn the_deadlines_of_fields_are_read_in_all_three_encodings() {
    let table = b"\x09\0\0\0\0\0\0\0\x03\x01\x01a\x01v\0\x01b\x01v\x05\x01c\x01v";
    assert_eq!(read(Encoding::HashWithDeadlines, table).unwrap(), "a=v-until-9 b=v c=v-until-13");
    let listpack = b"\x09\0\0\0\0\0\0\0\x0f\x0f\0\0\0\x03\0\x81f\x02\x81v\x02\x09\x01\xff";
    assert_eq!(read(Encoding::HashListpackWithDeadlines, listpack).unwrap(), "f=v-until-9");
    let valkey =
        |millis: i64| read(Encoding::ValkeyHashWithDeadlines, &[b"\x01\x01f\x01v", &millis.to_le_bytes()[..]].concat());
    assert_eq!([valkey(9).unwrap(), valkey(-1).unwrap()], ["f=v-until-9", "f=v"]);
    assert!(valkey(-2).is_err());
    assert!(read(Encoding::HashWithDeadlines, &[&[0xff; 8][..], b"\x01\x02\x01a\x01v"].concat()).is_err());
}

#[test]
fn a_ziplist_serves_for_three_types() {
    let ziplist = b"\x1e\x1e\0\0\0\x18\0\0\0\x04\0\0\x01a\x03\xf3\xfe\x02\0\0\0\xf0\xff\xff\xff\x09\x03.25\xff";
    assert_eq!(read(Encoding::ListZiplist, ziplist).unwrap(), "a 2 -1 .25");
    assert_eq!(read(Encoding::HashZiplist, ziplist).unwrap(), "a=2 -1=.25");
    assert_eq!(read(Encoding::SortedSetZiplist, ziplist).unwrap(), "a@2 -1@0.25");
    let two = [b"\x02", &ziplist[..], ziplist].concat();
    assert_eq!(read(Encoding::ListOfZiplists, &two).unwrap(), "a 2 -1 .25 a 2 -1 .25");
}

#[test]
fn other_versions_sets_and_scores_are_read() {
    assert_eq!(read(Encoding::Intset, b"\x0c\x02\0\0\0\x02\0\0\0\xfe\xff\0\x01").unwrap(), "-2 256");
    assert_eq!(read(Encoding::SetListpack, b"\x0c\x0c\0\0\0\x02\0\x81a\x02\x05\x01\xff").unwrap(), "a 5");
    assert_eq!(read(Encoding::SortedSetWithTextScores, b"\x02\x01a\x031.5\x01b\xff").unwrap(), "a@1.5 b@-inf");
    assert!(matches!(read(Encoding::SortedSetWithTextScores, b"\x01\x01a\xfd"), Err(Error::Corrupt("score"))));
}

#[test]
fn older_and_newer_streams_are_read() {
    let older = b"\0\0\x05\x01\x01\x01g\x05\x01\0\x01\x01c\x09\0\0\0\0\0\0\0\0";
    assert_eq!(read(Encoding::Stream, older).unwrap(), "until-5-1 read-None seen-9-Some(9)");
    let newer = b"\0\0\x05\x01\0\0\x05\x01\x03\x01\x01g\x05\x01\x03\0\x01\x01c\x09\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\0";
    assert_eq!(read(Encoding::StreamWithActivity, newer).unwrap(), "until-5-1 read-Some(3) seen-9-Some(8)");
}

#[test]
fn a_stated_length_gets_no_memory_before_its_bytes() {
    assert!(matches!(read(Encoding::String, b"\x80\x7f\0\0\0abc"), Err(Error::Truncated)));
    assert!(matches!(read(Encoding::List, b"\x80\x7f\0\0\0\x01a"), Err(Error::Truncated)));
    assert!(matches!(read(Encoding::String, b"\xc3\x02\x80\x7f\0\0\0\0a"), Err(Error::Corrupt(_))));
}

#[test]
fn a_compressed_copy_stays_within_what_was_made_and_promised() {
    let decompress = |input: &[u8], len| {
        let mut output = b"before ".to_vec();
        lzf::decompress(input, len, &mut output).map(|()| output)
    };
    assert_eq!(decompress(b"\x01ab\x60\x01", 7).unwrap(), b"before abababa");
    assert_eq!(decompress(b"\x01ab\x60\x02", 7), None);
    assert_eq!(decompress(b"\x01ab\x60\x01", 6), None);
}

#[test]
fn a_listpack_keeps_elements_of_every_width() {
    let text = vec![b'x'; 1 << 15];
    let numbers = (0..64).flat_map(|bits| [-1 << bits, !(-1 << bits), 1 << bits]).map(Element::Number);
    let texts = [0, 63, 64, 125, 126, 4095, 4096, 16377, 16378].map(|len| Element::Text(&text[..len]));
    let elements = numbers.chain(texts);
    for target in [DumpTarget::Redis70, DumpTarget::Redis88] {
        assert!(listpack::elements(&packed(elements.clone(), target)).unwrap().eq(elements.clone()));
    }
}

fn packed<'a>(elements: impl Iterator<Item = Element<'a>> + Clone, target: DumpTarget) -> Vec<u8> {
    let mut bytes = Vec::new();
    let totals = elements.clone().fold(Totals::empty(target), Totals::with);
    super::encode::append(&mut bytes, |writer| listpack::write(writer, totals, elements));
    bytes
}

#[test]
fn the_size_after_an_element_has_the_form_of_the_server_that_it_is_for() {
    let text = vec![b'x'; 1 << 21];
    let sizes: [(usize, &[u8], &[u8]); 6] = [
        (16_377, b"\x7f\xfe", b"\x7f\xfe"),
        (16_378, b"\0\xff\xff", b"\x7f\xff"),
        (16_379, b"\x01\x80\x80", b"\x01\x80\x80"),
        (2_097_145, b"\x7f\xff\xfe", b"\x7f\xff\xfe"),
        (2_097_146, b"\0\xff\xff\xff", b"\x7f\xff\xff"),
        (2_097_147, b"\x01\x80\x80\x80", b"\x01\x80\x80\x80"),
    ];
    for (len, older, newer) in sizes {
        for (target, size) in [(DumpTarget::Redis70, older), (DumpTarget::Redis88, newer)] {
            let elements = [Element::Text(&text[..len]), Element::Number(0)].into_iter();
            let bytes = packed(elements.clone(), target);
            assert_eq!(bytes[6 + 5 + len..], [size, b"\0\x01\xff"].concat(), "{len}");
            assert!(listpack::elements(&bytes).unwrap().eq(elements));
        }
    }
}

#[test]
fn streams_of_redis_8_are_read_to_their_end() {
    const ID: &[u8] = b"\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x01";
    let (history, producers) =
        (&b"\0\0\x05\x01\0\0\x05\x01\x03"[..], b"\x40\x64\x40\x64\x01\x01p\x01\x01i\x05\x01\x01\0");
    let released = [b"\x01\x01g\x05\x01\x03\x01", ID, &[0; 8], b"\x01\0\x01", ID].concat();
    for (encoding, groups, pieces) in [
        (Encoding::StreamWithProducers, &b"\0"[..], "until-5-1"),
        (Encoding::StreamWithReleased, &released, "until-5-1 read-Some(3) pending-5-1-0-1 released-5-1-0"),
    ] {
        let bytes = [history, groups, producers].concat();
        assert_eq!(read(encoding, &bytes).unwrap(), format!("{pieces} 100s-0-added record-5-1 100s-1-added"));
        assert!(matches!(read(encoding, &bytes[..bytes.len() - 1]), Err(Error::Truncated)));
    }
}

#[test]
fn each_pending_entry_needs_exactly_one_consumer() {
    let id = |seq: u8| [&[0; 15][..], &[seq]].concat();
    let with_owned = |owned: &[u8]| {
        let pending = [1, 2].map(|seq| [&id(seq)[..], &[0; 8], b"\x01"].concat()).concat();
        let consumer = [&b"\x01\x01c"[..], &[0; 8], &[owned.len() as u8]].concat();
        let ids = owned.iter().copied().flat_map(id).collect();
        read(Encoding::Stream, &[b"\0\0\x05\x01\x01\x01g\x05\x01\x02".to_vec(), pending, consumer, ids].concat())
    };
    assert!(with_owned(&[2, 1]).unwrap().ends_with("pending-0-1-0-1 pending-0-2-0-1 seen-0-Some(0) 0-2 0-1"));
    for owned in [&[1][..], &[1, 1], &[0, 3], &[1, 2, 2]] {
        assert!(matches!(with_owned(owned), Err(Error::Corrupt(_))), "{owned:?}");
    }
}

#[test]
fn a_payload_may_have_any_version_whose_encodings_are_known() {
    let is_taken = |version: u8| {
        let start = [0, 0, version, 0];
        payload::body(&[&start[..], &CHECKSUM.checksum(&start).to_le_bytes()].concat()).is_some()
    };
    assert_eq!([9, 14, 15, 79, 80, 82, 83].map(is_taken), [true, true, false, false, true, true, false]);
}
