//! The log, which goes to standard error as text or as JSON.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogLevel, Settings};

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

/// Says why the program ends, whatever the level.
pub fn last_words(why: &str) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{why}"),
        _ => eprintln!("larder: {why}."),
    }
}
