//! Builds `report.html`, a single file that needs no network and runs no script.

use serde_json::Value;

use super::metadata::Metadata;
use super::table::Table;
use crate::bench::results::Results;
use crate::bench::units::sentence;

pub struct Page(String);

impl Page {
    pub fn new(results: &Results) -> Self {
        let mut page = Self(include_str!("page.html").to_owned());
        if results.interrupted {
            page.notice("warning", "Interrupted", "these are the results so far");
        }
        results.failures.iter().for_each(|failure| page.notice("failure", "Failed", failure));
        results.warnings.iter().for_each(|warning| page.notice("warning", "Warning", warning));
        page
    }

    fn notice(&mut self, class: &str, label: &str, text: &str) {
        self.0 += &format!("<p class=\"{class}\"><b>{label}:</b> {}</p>\n", escaped(&sentence(text)));
    }

    pub fn heading(&mut self, text: &str) {
        self.0 += &element("h2", text);
    }

    pub fn figure(&mut self, title: &str, svg: &str) {
        self.0 += &format!("<figure role=\"img\" aria-label=\"{}\">{svg}</figure>\n", escaped(title));
    }

    pub fn table(&mut self, table: &Table) {
        let header: String = table.header.iter().map(|name| element("th", name)).collect();
        self.0 += &format!("<div class=\"scrolls\"><table>\n<tr>{header}</tr>\n");
        for row in &table.rows {
            let class = if row[0].starts_with(' ') { "part" } else { "run" };
            let cells: String = row.iter().map(|cell| element("td", cell)).collect();
            self.0 += &format!("<tr class=\"{class}\">{cells}</tr>\n");
        }
        self.0 += "</table></div>\n";
    }

    pub fn metadata(&mut self, heading: &str, metadata: &Metadata) {
        self.heading(heading);
        let known = metadata.iter().filter(|(_, value)| !value.is_null());
        let terms = known.map(|(name, value)| element("dt", &name.replace('_', " ")) + &element("dd", &plain(value)));
        self.0 += &format!("<dl>{}</dl>\n", terms.collect::<String>());
    }

    pub fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        _ => value.to_string(),
    }
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escaped(text))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
