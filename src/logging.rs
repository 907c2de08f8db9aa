//! The operator's log, which goes to standard error as text or as JSON.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogLevel, Settings};
use crate::time::Instant;

static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn start(settings: &Settings) {
    set_level(settings.loglevel);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let lines = lines.with_target(false).log_internal_errors(false);
    let lines = match FORMAT.get_or_init(|| settings.log_format) {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let filter = dynamic_filter_fn(|event, _| *event.level() <= finest_level());
    tracing_subscriber::registry().with(lines).with(filter).init();
}

pub fn set_level(level: LogLevel) {
    LEVEL.store(level as u8, Relaxed);
}

fn finest_level() -> Level {
    match LogLevel::ALL[usize::from(LEVEL.load(Relaxed))] {
        LogLevel::Debug => Level::TRACE,
        LogLevel::Verbose => Level::DEBUG,
        LogLevel::Notice => Level::INFO,
        LogLevel::Warning => Level::WARN,
        LogLevel::Nothing => Level::ERROR,
    }
}

/// Prints why the program is about to exit, whatever the log level.
pub fn fatal(why: &str) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{why}"),
        _ => eprintln!("larder: {why}."),
    }
}

/// Limits how many lines of one kind are logged each minute, so that no client can flood the log.
pub struct LineLimiter {
    lines: usize,
    period: Mutex<Period>,
}

struct Period {
    ends_at: Instant,
    lines_left: usize,
    suppressed: usize,
}

impl LineLimiter {
    const PERIOD: Duration = Duration::from_secs(60);

    pub const fn per_minute(lines: usize) -> LineLimiter {
        LineLimiter { lines, period: Mutex::new(Period { ends_at: Instant(0), lines_left: 0, suppressed: 0 }) }
    }

    /// If a line may be written now, returns how many were suppressed since the last one.
    pub fn take(&self, now: Instant) -> Option<usize> {
        let mut period = self.period.lock();
        if now >= period.ends_at {
            (period.ends_at, period.lines_left) = (now + LineLimiter::PERIOD, self.lines);
        }
        if period.lines_left == 0 {
            period.suppressed += 1;
            return None;
        }
        period.lines_left -= 1;
        Some(std::mem::take(&mut period.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_limit_are_counted_until_the_next_period() {
        let (limiter, start) = (LineLimiter::per_minute(20), Instant(5));
        assert!((0..20).all(|_| limiter.take(start) == Some(0)));
        assert_eq!([start, start + LineLimiter::PERIOD / 2].map(|now| limiter.take(now)), [None, None]);
        assert_eq!([start + LineLimiter::PERIOD; 2].map(|now| limiter.take(now)), [Some(2), Some(0)]);
    }
}
