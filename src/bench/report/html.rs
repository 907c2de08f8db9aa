//! Builds `report.html`, a single file that needs no network and runs no script.

use serde_json::Value;

use super::metadata::Metadata;
use super::table::Table;
use crate::bench::results::Results;
use crate::bench::units::sentence;

/// Returns the whole page: the failures and warnings, and then `body`.
pub fn page(results: &Results, body: &str) -> String {
    let mut page = include_str!("page.html").to_owned();
    page.extend(results.interrupted.then(|| notice("warning", "Interrupted", "these are the results so far")));
    page.extend(results.failures.iter().map(|failure| notice("failure", "Failed", failure)));
    page.extend(results.warnings.iter().map(|warning| notice("warning", "Warning", warning)));
    page + body + "</html>\n"
}

fn notice(class: &str, label: &str, text: &str) -> String {
    format!("<p class=\"{class}\"><b>{label}:</b> {}</p>\n", escaped(&sentence(text)))
}

pub fn figure(title: &str, svg: &str) -> String {
    format!("<figure role=\"img\" aria-label=\"{}\">{svg}</figure>\n", escaped(title))
}

pub fn table(table: &Table) -> String {
    let header: String = table.header.iter().map(|name| element("th", name)).collect();
    let rows = table.rows.iter().map(|row| {
        let class = if row[0].starts_with(' ') { "part" } else { "run" };
        let cells: String = row.iter().map(|cell| element("td", cell)).collect();
        format!("<tr class=\"{class}\">{cells}</tr>\n")
    });
    format!("<div class=\"scrolls\"><table>\n<tr>{header}</tr>\n{}</table></div>\n", rows.collect::<String>())
}

pub fn metadata(heading: &str, metadata: &Metadata) -> String {
    let known = metadata.iter().filter(|(_, value)| !value.is_null());
    let terms = known.map(|(name, value)| element("dt", &name.replace('_', " ")) + &element("dd", &plain(value)));
    format!("{}<dl>{}</dl>\n", element("h2", heading), terms.collect::<String>())
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        _ => value.to_string(),
    }
}

pub fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escaped(text))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
