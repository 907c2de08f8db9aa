//! The options of `SET`, `MSETEX` and `GETEX`.

use std::mem::discriminant;

use super::comparisons::Comparison;
use super::deadlines::TimeFormat;
use crate::commands::prelude::*;
use crate::time::Deadline;

/// An option that concerns the key's deadline.
#[derive(Clone, Copy)]
pub(super) enum TtlOption<'a> {
    /// `KEEPTTL` for `SET`, or `PERSIST` for `GETEX`.
    KeepOrPersist,
    Expire(TimeFormat, &'a [u8]),
}

impl<'a> TtlOption<'a> {
    /// Parses `option`, taking its time from `rest`. `keyword` is the command's name for `KeepOrPersist`.
    /// The option may repeat the `earlier` one, but not contradict it.
    pub fn parse(option: &[u8], rest: &mut &[&'a [u8]], keyword: &str, earlier: Option<Self>) -> Result<Self> {
        let ttl = match TimeFormat::from_option(option) {
            Some(format) => TtlOption::Expire(format, next_arg(rest)?),
            None if is(option, keyword) => TtlOption::KeepOrPersist,
            None => return Err(SYNTAX),
        };
        match (earlier, ttl) {
            (Some(TtlOption::Expire(before, _)), TtlOption::Expire(format, _)) if before != format => Err(SYNTAX),
            (Some(before), _) if discriminant(&before) != discriminant(&ttl) => Err(SYNTAX),
            _ => Ok(ttl),
        }
    }
}

#[derive(Default)]
pub(super) struct SetOptions<'a> {
    /// True for `XX`, false for `NX`.
    must_exist: Option<bool>,
    /// With the value or the digest to compare with.
    comparison: Option<(Comparison, &'a [u8])>,
    pub get: bool,
    ttl: Option<TtlOption<'a>>,
}

impl<'a> SetOptions<'a> {
    pub fn parse(mut args: &[&'a [u8]]) -> Result<Self> {
        let mut options = SetOptions::default();
        while let Some(option) = args.split_off_first() {
            if let Some(must_exist) = one_of(option, [("nx", false), ("xx", true)])
                && options.must_exist != Some(!must_exist)
            {
                options.must_exist = Some(must_exist);
            } else if is(option, "get") {
                options.get = true;
            } else if let Some(comparison) = Comparison::from_option(option)
                // Redis refuses `NX` and `XX` before a comparison, but not after it.
                && options.must_exist.is_none()
                && options.comparison.is_none_or(|(earlier, _)| earlier == comparison)
            {
                options.comparison = Some((comparison, next_arg(&mut args)?));
            } else {
                options.ttl = Some(TtlOption::parse(option, &mut args, "keepttl", options.ttl)?);
            }
        }
        Ok(options)
    }

    /// For `MSETEX`, which reads no values.
    pub fn parse_for_many(args: &[&'a [u8]]) -> Result<Self> {
        Some(Self::parse(args)?).filter(|options| !options.get && options.comparison.is_none()).ok_or(SYNTAX)
    }

    pub fn allow(&self, db: &mut Db, key: &[u8]) -> Result<bool> {
        if let Some(must_exist) = self.must_exist
            && db.metadata(key)?.is_some() != must_exist
        {
            return Ok(false);
        }
        self.comparison.map_or(Ok(true), |(comparison, given)| comparison.holds(db.string(key)?, given))
    }

    pub fn new_deadline(&self, call: &Call) -> Result<Option<Deadline>> {
        let Some(TtlOption::Expire(format, time)) = self.ttl else { return Ok(None) };
        format.positive_deadline(time, call).map(Some)
    }

    /// The key's deadline, if `KEEPTTL` was given.
    pub fn kept_deadline(&self, db: &mut Db, key: &[u8]) -> Result<Option<Deadline>> {
        let Some(TtlOption::KeepOrPersist) = self.ttl else { return Ok(None) };
        Ok(db.metadata(key)?.and_then(|meta| meta.deadline))
    }
}
