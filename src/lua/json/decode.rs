//! `cjson.decode`: parses JSON into Lua values.

use mlua::{Error, LuaString, Result, Value};

use super::encode::{ARRAY_MARK, ESCAPES};
use super::settings::{MAX_DEPTH, Setting};
use crate::lua::args::Args;
use crate::lua::heap::{self, Buffer};
use crate::lua::{number, state};

pub fn decode(args: &Args, text: &[u8]) -> Result<Value> {
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(args.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { args, text, at: 0, token_start: 0 };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.expected("the end", &other)),
    }
}

enum Token {
    Punctuation(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(&self) -> &'static str {
        match self {
            Self::Punctuation(b'{') => "T_OBJ_BEGIN",
            Self::Punctuation(b'}') => "T_OBJ_END",
            Self::Punctuation(b'[') => "T_ARR_BEGIN",
            Self::Punctuation(b']') => "T_ARR_END",
            Self::Punctuation(b':') => "T_COLON",
            Self::Punctuation(_) => "T_COMMA",
            Self::Scalar(Value::String(_)) => "T_STRING",
            Self::Scalar(Value::Number(_)) => "T_NUMBER",
            Self::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Self::Scalar(_) => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(reason) => reason,
        }
    }
}

struct Decoder<'a> {
    args: &'a Args<'a>,
    text: &'a [u8],
    at: usize,
    token_start: usize,
}

impl Decoder<'_> {
    fn expected(&self, wanted: &str, found: &Token) -> Error {
        let (found, position) = (found.name(), self.token_start + 1);
        self.args.error(format_args!("Expected {wanted} but found {found} at character {position}"))
    }

    fn value(&mut self, token: Token, depth: i64) -> Result<Value> {
        state::check_stack()?;
        match token {
            Token::Scalar(value) => Ok(value),
            Token::Punctuation(b'{' | b'[') if depth >= Setting::DecodeDepth.get().min(MAX_DEPTH) => {
                Err(self.too_deep(depth))
            }
            Token::Punctuation(b'{') => self.object(depth + 1),
            Token::Punctuation(b'[') => self.array(depth + 1),
            other => Err(self.expected("value", &other)),
        }
    }

    fn too_deep(&self, depth: i64) -> Error {
        self.args.error(format_args!("Found too many nested data structures ({}) at character {}", depth + 1, self.at))
    }

    /// Returns the first token of the next element, or `None` at the closing bracket `closer`.
    fn element(&mut self, is_first: bool, closer: u8) -> Result<Option<Token>> {
        match self.token()? {
            Token::Punctuation(mark) if mark == closer => Ok(None),
            token if is_first => Ok(Some(token)),
            Token::Punctuation(b',') => self.token().map(Some),
            other => {
                Err(self.expected(if closer == b']' { "comma or array end" } else { "comma or object end" }, &other))
            }
        }
    }

    fn array(&mut self, depth: i64) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        if Setting::MarkArrays.get() == 1 {
            table.set_metatable(Some(self.args.lua.create_table_from([(ARRAY_MARK, true)])?))?;
        }
        let mut length = 0;
        while let Some(token) = self.element(length == 0, b']')? {
            length += 1;
            table.raw_seti(length, self.value(token, depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn object(&mut self, depth: i64) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        let mut is_first = true;
        while let Some(token) = self.element(std::mem::take(&mut is_first), b'}')? {
            let (key, token) = self.key(token)?;
            table.raw_set(key, self.value(token, depth)?)?;
        }
        Ok(Value::Table(table))
    }

    /// Returns the key and the first token of its value.
    fn key(&mut self, token: Token) -> Result<(LuaString, Token)> {
        let Token::Scalar(Value::String(key)) = token else { return Err(self.expected("object key string", &token)) };
        match self.token()? {
            Token::Punctuation(b':') => Ok((key, self.token()?)),
            other => Err(self.expected("colon", &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, length) = match self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [b'"', ..] => return self.string(),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(mark), 1),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::NULL), 4),
            ref other => number_token(other),
        };
        self.at += length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let mut unescaped = Buffer::new(self.args.lua);
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            let escape = match rest {
                [b'"', ..] => {
                    self.at += 1;
                    let string = if unescaped.is_empty() {
                        heap::string(self.args.lua, plain)
                    } else {
                        unescaped.extend(plain).and_then(|()| unescaped.to_lua())
                    };
                    return Ok(Token::Scalar(Value::String(string?)));
                }
                [b'\\', b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code"),
                [b'\\', rest @ ..] => {
                    let known = ESCAPES.iter().find(|(letter, _)| Some(letter) == rest.first());
                    known.map(|&(_, byte)| (char::from(byte), 2)).ok_or("invalid escape code")
                }
                _ => Err("unexpected end of string"),
            };
            let (character, length) = match escape {
                Ok(escape) => escape,
                Err(reason) => {
                    self.token_start = self.at;
                    return Ok(Token::Invalid(reason));
                }
            };
            unescaped.extend(plain)?;
            unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes())?;
            self.at += length;
        }
    }
}

/// Decodes one `\uXXXX` escape or a surrogate pair, and returns the character and the length of the escape.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let digits = escape.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn number_token(text: &[u8]) -> (Token, usize) {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let is_word = unsigned.get(..3).is_some_and(|word| [b"inf", b"nan"].iter().any(|x| word.eq_ignore_ascii_case(*x)));
    let is_extension = is_word || text[0] == b'+' || matches!(unsigned, [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
    let is_refused = is_extension && Setting::DecodeInvalidNumbers.get() == 0;
    if !matches!(text[0], b'-' | b'0'..=b'9') && (is_refused || !is_extension) {
        return (Token::Invalid("invalid token"), 0);
    }
    match number::parse_prefix(text).filter(|_| !is_refused) {
        Some((number, length)) => (Token::Scalar(Value::Number(number)), length),
        None => (Token::Invalid("invalid number"), 0),
    }
}
