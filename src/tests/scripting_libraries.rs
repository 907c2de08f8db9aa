//! The Lua libraries that scripts can use. The expected results are those of Redis 7.0.

use super::harness::Harness;
use super::scripting::{eval, fails};

/// Evaluates each Lua expression, and compares its values, as `tostring` shows them and separated by spaces.
#[track_caller]
fn check(cases: &[(&str, &str)]) {
    let client = Harness::new().resp();
    for (expression, values) in cases {
        let script = format!(
            "local function hex(s) return (s:gsub('.', function(c) return bit.tohex(c:byte(), 2) end)) end
             local t = {{{expression}}} for i = 1, #t do t[i] = tostring(t[i]) end return table.concat(t, ' ')"
        );
        client.says(eval(&script)).hears(format!("${}\r\n{values}\r\n", values.len()));
    }
}

#[test]
fn json_goes_both_ways() {
    check(&[
        (r"cjson.encode({1, 'a/\0\n', {}, {a = 1.5}, cjson.null})", r#"[1,"a\/\u0000\n",{},{"a":1.5},null]"#),
        ("cjson.encode({1e14, 1e-5, 1 / 3})", "[1e+14,1e-05,0.33333333333333]"),
        ("cjson.encode({[3] = true}), cjson.encode({[1.5] = 1})", r#"[null,null,true] {"1.5":1}"#),
        (r#"cjson.decode('"\\ud83d\\ude00\\u00e9"')"#, "😀é"),
        ("unpack(cjson.decode(' [0x10, +1, -inf, 1.e2, false]'))", "16 1 -inf 100 false"),
        (r#"cjson.decode('{"a":{"b":null}}').a.b == cjson.null"#, "true"),
    ]);
}

#[test]
fn msgpack_takes_the_shortest_form() {
    check(&[
        ("hex(cmsgpack.pack(-1, 200, -200, 2 ^ 32, 1.5))", "ffccc8d1ff38cf0000000100000000ca3fc00000"),
        ("hex(cmsgpack.pack({}, {'a'}, {a = true}, nil))", "9091a16181a161c3c0"),
        ("cmsgpack.unpack(cmsgpack.pack({a = {0.1, -70000}})).a[2]", "-70000"),
        (r"cmsgpack.unpack_one('\1\2\3', 1)", "2 2"),
        (r"cmsgpack.unpack_limit('\1\2\3', 5, 1)", "-1 2 3"),
    ]);
}

#[test]
fn bits_structs_and_random_numbers_are_those_of_redis() {
    check(&[
        ("bit.tobit(2 ^ 32 + 1.5), bit.tohex(255, -4), bit.band('3', 5), bit.rshift(-1, 60)", "2 00FF 1 15"),
        ("hex(struct.pack('>bi3s!4i', -1, -3, 'a', 2))", "fffffffd6100000000000002"),
        (r"struct.unpack('>Bc0sh', '\2abcd\0\255\254')", "ab cd -2 9"),
        ("struct.size('!bdT')", "24"),
        ("math.random(100), math.random(100)", "40 85"),
        ("math.randomseed(5) or math.random(100), math.random(5, 1000)", "53 276"),
        ("redis.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
    ]);
}

#[test]
fn patterns_match_as_in_lua() {
    check(&[
        ("('hello world'):find('o (w)()')", "5 7 w 8"),
        ("('a.c'):find('.', -2, true)", "2 2"),
        ("('f(a(b)c)d'):match('%b()'), ('x THE'):match('%f[%u].-$')", "(a(b)c) THE"),
        ("('a]-b'):match('[]a%-]+'), ('abab'):match('^(a.)%1')", "a]- ab"),
        ("('one two'):gsub('(%w+) (%w+)', '%2 %1 %%')", "two one % 1"),
        ("('abc'):gsub('b*', '-')", "-a--c- 4"),
        ("('abc'):gsub('%w', {a = 1, b = false})", "1bc 3"),
        ("('a=1, b=2'):gmatch('(%w)=(%d)')()", "a 1"),
        ("('ab'):rep(3), #(''):rep(2 ^ 31)", "ababab 0"),
    ]);
}

#[test]
fn bad_input_is_named() {
    let client = Harness::new().resp();
    for (script, reason) in [
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        (r#"cjson.decode('"a\\ud800"')"#, "found invalid unicode escape code at character 3"),
        ("cjson.encode({[20] = 1})", "Cannot serialise table: excessively sparse array"),
        ("cjson.encode(0 / 0)", "Cannot serialise number: must not be NaN or Inf"),
        ("cjson.encode_max_depth(1) cjson.encode({{}})", "Cannot serialise, excessive nesting (2)"),
        (r"cmsgpack.unpack('\193')", "Bad data format in input."),
        ("struct.unpack('i', 'a')", "bad argument #2 to 'unpack' (data string too short)"),
        ("bit.band(1, {})", "bad argument #2 to 'band' (number expected, got table)"),
        ("('a'):find('[a')", "malformed pattern (missing ']')"),
    ] {
        fails(&client, &format!("local _ = {script}"), reason);
    }
}
