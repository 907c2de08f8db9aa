//! The `cjson` library.

mod decode;
mod encode;
mod settings;

use mlua::{Lua, Result, Value};

use super::args::{Args, Library};

pub fn install(lua: &Lua) -> Result<()> {
    let cjson = Library::open(lua, "cjson")?;
    cjson.define("encode", |args| encode::encode(args, only_argument(args)?))?;
    cjson.define("decode", |args| only_argument(args).and_then(|_| decode::decode(args, &args.bytes(1)?)))?;
    settings::install(&cjson)?;
    cjson.table.set("null", Value::NULL)?;
    cjson.table.set("_NAME", "cjson")?;
    cjson.table.set("_VERSION", "2.1.0")
}

fn only_argument<'a>(args: &'a Args) -> Result<&'a Value> {
    if args.count() == 1 { Ok(args.get(1)) } else { Err(args.bad(1, "expected 1 argument")) }
}
