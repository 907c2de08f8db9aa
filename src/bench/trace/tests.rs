//! Reads traces in the forms that users have them, and checks the resulting keys, warnings and errors.

use std::io::{self, Cursor, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use super::keys::digest;
use super::*;
use crate::bench::options::{Job, Options};

/// Reads a trace with `flags`, and returns its keys and warnings.
fn read_from(source: impl Read + Send + 'static, flags: &str) -> Result<(Vec<KeyId>, Vec<String>), String> {
    let flags = crate::bench::command().get_matches_from(format!("bench --trace t {flags}").split_whitespace());
    let Job::Trace(trace) = Options::new(&flags).unwrap().job else { panic!("not a trace") };
    let mut keys = Keys::new(source, &trace.format)?;
    let all = std::iter::from_fn(|| keys.next().transpose()).collect::<Result<_, _>>()?;
    Ok((all, keys.warnings()))
}

fn read(bytes: impl AsRef<[u8]>, flags: &str) -> Result<(Vec<KeyId>, Vec<String>), String> {
    read_from(Cursor::new(bytes.as_ref().to_vec()), flags)
}

/// `keys` are separated by `/`.
fn digests(keys: &str) -> Vec<KeyId> {
    keys.split('/').map(|key| digest(key.as_bytes())).collect()
}

#[track_caller]
fn assert_reads(text: &str, flags: &str, keys: &str) {
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16, &gzip(text)] {
        assert_eq!(read(bytes, flags), Ok((digests(keys), Vec::new())), "{text:?} {flags}");
    }
}

#[track_caller]
fn assert_warns(text: &str, flags: &str, keys: &str, warning: &str) {
    let (found, warnings) = read(text, flags).unwrap();
    assert_eq!(found, digests(keys), "{text:?} {flags}");
    assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{text:?} {flags}: {warnings:?}");
}

#[track_caller]
fn assert_refuses(bytes: impl AsRef<[u8]>, flags: &str, cause: &str) {
    let refusal = read(bytes, flags).unwrap_err();
    assert!(refusal.contains(cause), "{refusal}");
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_form_of_a_trace_makes_no_difference() {
    for (text, flags) in [
        ("a\nb, c\na\nA", ""),
        ("\u{feff}# keys\r\n a \r\n\r\nb, c\r\n\ta\r\nA\r\n", ""),
        ("url\na\nb, c\na\nA", "--header yes"),
        ("time,key\n1,a\n2,\"b, c\"\n3,a\n4,A\n", "--column key"),
        ("time,key\n1,a\n2,\"b, c\"\n3,a\n4,A\n", ""),
        ("sep=;\ntime;key\n1 May 2026;a\n2 May 2026;b, c\n3 May 2026;a\n4 May 2026;A\n", ""),
        ("Monday's log\n\nTime; KEY \r\n1,5; a\r\n;\r\n2;b, c\r\n# noon\r\n3;a\r\n4;A", "--column key"),
        ("\"My key log\nkey;note\na;\"two\n\nlines\"\nb, c;\n# 5\" disk;\"x\na;\nA;", "--column key"),
        ("# key\tsize\na\t1\nb, c\t2\na\t3\nA\t4", "--column Key"),
        ("time,key\n1,a\n2,\"b, c\"\n\u{feff}time,key\n3,a\n4,A\n", "--column key"),
    ] {
        assert_reads(text, flags, "a/b, c/a/A");
    }
}

#[test]
fn a_column_may_be_given_by_its_number() {
    for text in [
        "1,a\n2,b\n3,a\n",
        "time,object\n1,a\n2,b\n3,a\n",
        ",object,size\n0,a,5\n1,b,5\n2,a,5\n",
        "1,a,NA\n2,b,7\n3,a,7\n",
        "1,5;a\n2,5;b\n3,5;a\n",
        "2026-01-01 10:00:00,a\n2026-01-01 10:00:01,b\n2026-01-01 10:00:02,a\n",
        "time,object,size\n1 May 2026 10:00,a,5\n1 May 2026 10:01,b,5\n1 May 2026 10:02,a,5\n",
        "time, object, size\n2026-01-01 10:00, a, 5\n2026-01-01 10:01, b, 5\n2026-01-01 10:02, a, 5\n",
        "time\tobject\n2026-01-01 10:00\ta\n2026-01-01 10:01\tb\n2026-01-01 10:02\ta\n",
        "1, a\n2, b\n3, a\n",
        "1\ta\n2\tb\n3\ta\n",
        "1|a\n2|b\n3|a\n",
        "   9 a  x\n  10 b\tx\n  11 a  x \n",
        "x,a\ny,b\nz,a\n",
        "host,key\nx,a\ny,b\nz,a\n",
    ] {
        assert_reads(text, "--column 2", "a/b/a");
    }
    assert_reads("a\nb\na", "--column 1", "a/b/a");
}

#[test]
fn a_value_that_equals_the_columns_number_is_not_a_header() {
    assert_reads("1,7\n2,8\n3,2\n4,7\n", "--column 2", "7/8/2/7");
    assert_reads("2,a\n3,b\n4,a\n", "--column 2", "a/b/a");
    assert_reads("1,2\n2,3\n3,2\n", "--column 2", "2/3/2");
}

#[test]
fn a_number_that_a_header_has_as_a_name_is_that_name() {
    assert_warns("0,1,2\n5,a,9\n6,b,9\n", "--column 1", "a/b", "1 was taken as the name of column 2 on line 1");
    assert_warns("time,2024\n1,7\n2,8\n", "--column 2024", "7/8", "--header no");
    assert_reads("2023,2024\n1,7\n2,8\n", "--column 2024 --header yes", "7/8");
    assert_reads("0,1,2\n5,6,9\n", "--column 1 --header no", "0/5");
}

#[test]
fn spaces_separate_columns_as_they_do_for_awk() {
    assert_reads("A key log from Monday\ntime  key\n1 a\n2 b\n", "--column key", "a/b");
    assert_reads("time key\n1 a,x\n2 b,y\n", "", "a,x/b,y");
    assert_reads("# time key size\n1 a 5\n2 b 5\n", "--column key", "a/b");
    let log = "::1 - - [1/Jan/2026:10:00:00 +0000] \"GET a HTTP/1.1\" 200 5\n".repeat(2);
    assert_reads(&log, "--column 7", "a/a");
    assert_refuses(&log, "--column 6", "line 1 has the key \"\\\"GET\", since spaces separate columns");
}

#[test]
fn a_table_is_not_read_as_whole_lines() {
    for (text, cause) in [
        ("1,a\n2,b\n3,a\n", "columns separated by commas, as in \"1,a\". Give --column"),
        ("1,a\n1,a\n2,b\n", "commas"),
        ("op;object;size\nget;a;1\nget;a;1\n", "semicolons"),
        ("0,a,1,9,4,get,0\n0,a,1,9,4,get,0\n", "commas"),
        ("10:00 a\n10:01 b c\n10:02 a\n", "spaces"),
        ("70 2 0 0\n9 1 0 1\n", "--column 1 --blocks 2"),
        ("{\"at\":1,\"key\":\"a\"}\n{\"at\":2,\"key\":\"b\"}\n", "JSON"),
    ] {
        assert_refuses(text, "", cause);
    }
    assert_reads("1,a\n2,b\n", "--delimiter none", "1,a/2,b");
}

#[test]
fn keys_that_only_look_like_rows_are_read_whole_with_a_warning() {
    for keys in [
        "GET a/HEAD b/GET a",
        "user|1/user|2/user|3",
        "key 1/key 2/key 1",
        "52.5,13.4/48.1,11.6/52.5,13.4",
        "12,655,1583/11,327,791/12,655,1583",
    ] {
        assert_warns(&keys.replace('/', "\n"), "", keys, "each whole line was read as a key");
    }
}

#[test]
fn the_traces_of_well_known_papers_are_read() {
    let arc = "70 3 0 0\n9 1 0 1\n71 2 0 2\n";
    assert_reads(arc, "--column 1 --blocks 2", "70/71/72/9/71/72");
    assert_warns(arc, "--column 1", "70/9/71", "--blocks 2");

    assert_reads("1\n2\n*\n1\n", "", "1/2/1");
    assert_reads("a\n*\n", "", "a/*");

    let meta = "key,op,size,op_count,key_size\n41,GET,9,2,8\n42,GET,0,1,8\n";
    assert_reads(meta, "--repeats op_count", "41/41/42");
    assert_warns(meta, "--column key", "41/42", "--repeats op_count");

    let twitter = "0,n:a,3,9,1,get,0\n0,n:b,3,9,2,set,60\n1,n:a,3,9,1,gets,0\n";
    assert_warns(twitter, "--column 2", "n:a/n:b/n:a", "replayed as a read, though line 2 has \"set\"");
}

#[test]
fn an_ambiguous_layout_gives_a_warning() {
    assert_warns("host,object\nx,a\ny,b\n", "--column 2", "object/a/b", "If it is a header, give --header yes");
    assert_reads("host,object\nx,a\ny,b\n", "--column 2 --header yes", "a/b");
    assert_warns("Monday,\ntime,id\n1,a\n2,b\n", "--column 2", "a/b", "all above line 3 was taken for titles");
    assert_warns("1,a|x,5\n2,b|y,5\n", "--column 2", "a|x/b|y", "split at commas, but bars would do too");
    assert_warns("1 a,x 5\n2 b,y 5\n", "--column 2", "x 5/y 5", "split at commas, but spaces would do too");
    assert_reads("1,a|x,5\n2,b|y,5\n", "--column 2 --delimiter |", "x,5/y,5");
    assert_warns("1,a,5\n2,b,c,5\n3,a,5\n4,a,5\n", "--column 2", "a/b/a/a", "3 columns, so their keys may be wrong");
    assert_warns("7\n1.23457E+15\n", "", "7/1.23457E+15", "on line 2 looks rounded");
    assert_warns(&format!("a\n{}", "#tag\n".repeat(10)), "", "a", "comments: 10 in all, the first on line 2");
}

#[test]
fn an_error_names_its_line() {
    for (text, flags, cause) in [
        ("time,key\n1,a\n", "--column kye", "no column is named \"kye\". The nearest is \"key\" on line 1"),
        ("1,a\n2,b\n3,a\n", "--column b", "no column is named \"b\". If it has no header"),
        ("1,a\n2,b\n3,a\n", "--column a", "no column is named \"a\""),
        ("1,a\n2,b\n", "--column 3", "it has 2 columns, so no column 3"),
        ("1,a\n2,b\n", "--column 0", "Columns count from 1"),
        ("log\ntime,key\n1,a\n\n2\n3,b\n", "--column key", "line 5 has no key in that column"),
        ("time,key\n1,a\n2,\"b\n3,c\n", "--column key", "line 3 has a quote that does not close"),
        ("time,key\n1,\"a\n2,\"b\n3,c\n", "--column key", "line 2 has a key that runs over several lines"),
        ("key,n\na,1\nb,-1\n", "--repeats n", "line 3 has \"-1\" where a count up to 10,000,000 should be"),
        ("key,n\na,1\n", "--repeats m", "no column is named \"m\""),
        ("key,n\n18446744073709551615,2\n", "--blocks n", "where a block's number should be"),
    ] {
        assert_refuses(text, flags, cause);
    }
    assert_eq!(read_from(io::repeat(b'a'), "").unwrap_err(), "line 1 is over 1 MB long");
    let endless = Cursor::new("key,n\n\"").chain(io::repeat(b'\n'));
    assert_eq!(read_from(endless, "--column key").unwrap_err(), "line 2 has a quote that does not close");
}

#[test]
fn gzip_is_read_to_the_end_of_its_last_member() {
    assert_eq!(read([gzip("a\nb"), gzip(""), gzip("c\nd\n")].concat(), "").unwrap().0, digests("a/bc/d"));

    let whole = gzip((0..20_000).map(|key| format!("{key}\n")).collect::<String>());
    assert_eq!(read(&whole, "").unwrap().0.len(), 20_000);
    for length in [2, 20, whole.len() / 2, whole.len() - 1] {
        assert_refuses(&whole[..length], "", "its gzip data is cut short");
    }
    let mut damaged = whole.clone();
    damaged[whole.len() - 8] ^= 1;
    assert_refuses(damaged, "", "its gzip data is damaged");
}

#[test]
fn other_kinds_of_file_are_named() {
    let tar = [&b"keys"[..], &[0; 253], b"ustar"].concat();
    for (start, cause) in [
        (&b"\x28\xb5\x2f\xfd"[..], "it is zstd data. Unpack it, or run: zstd -dc FILE | larder bench --trace -"),
        (b"\xfd7zXZ\0", "xz"),
        (b"BZh91AY&SY", "bzip2"),
        (b"\x04\x22\x4d\x18", "lz4"),
        (b"PK\x03\x04", "zip"),
        (&gzip(tar), "inside its gzip is a tar archive"),
        (&gzip(gzip("a")), "more gzip"),
        (b"abc\0\0\0", "not plain text"),
    ] {
        assert_refuses(start, "", cause);
    }
}

#[test]
fn the_detected_layout_is_described() {
    let format = Format { column: Some("2".to_owned()), ..Format::default() };
    let keys = Keys::new(&b"time;id\n1;a\n2;b\n"[..], &format).unwrap();
    assert_eq!(keys.description(), "column 2 of 2, separated by semicolons, from \"a\" on line 2");
}

#[test]
fn no_mix_of_delimiters_and_quotes_panics() {
    const PIECES: [&str; 14] = ["\n", "\n", "\n", ",", ";", " ", "\t", "\"", "#", "0", "2", "key", "*", "\u{feff}"];
    const FLAGS: [&str; 6] = ["", "--column 2", "--column 0", "--column key", "--header yes", "--column 1 --blocks 2"];
    let mut random = fastrand::Rng::with_seed(1);
    for flags in FLAGS.iter().cycle().take(600) {
        let text: String = (0..random.usize(..24)).map(|_| PIECES[random.usize(..PIECES.len())]).collect();
        assert!(read(&text, flags).err().is_none_or(|refusal| !refusal.is_empty()), "{text:?}");
    }
}

#[test]
fn a_repeated_key_waits_until_its_miss_is_stored() {
    let mut replay = Replay::new(Keys::new(&b"a\na\n"[..], &Format::default()).unwrap()).unwrap();
    let get = replay.next().unwrap();
    assert_eq!(replay.next(), None);
    replay.answered(get, ReplyKind::Miss);
    assert_eq!(replay.next(), Some(Request { operation: Operation::Put, ..get }));
    assert_eq!(replay.next(), Some(get));
}
