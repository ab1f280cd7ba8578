//! Rows of text as a table, as JSON or as CSV.

use serde_json::{Map, Value};
use unicode_width::UnicodeWidthStr;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
    Csv,
}

pub struct Listing {
    pub name: &'static str,
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
}

/// Several listings are an object in JSON, and one table in CSV, whose first column says which a row is from.
pub fn render(listings: &[Listing], format: Format) -> String {
    match (format, listings) {
        (Format::Table, _) => listings.iter().map(Listing::table).collect::<Vec<_>>().join("\n\n"),
        (Format::Json, [only]) => format!("{:#}", only.json()),
        (Format::Json, _) => format!("{:#}", Value::from_iter(listings.iter().map(|it| (it.name, it.json())))),
        (Format::Csv, _) => csv(listings),
    }
}

impl Listing {
    fn table(&self) -> String {
        let header = self.columns.iter().map(|name| name.to_uppercase()).collect();
        let rows = self.rows.iter().map(|row| row.iter().map(|cell| one_line(cell)).collect());
        let rows: Vec<Vec<_>> = std::iter::once(header).chain(rows).collect();
        let width = |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.width()).max();
        let widths: Vec<_> = (0..self.columns.len()).map(|column| width(column).unwrap_or(0) + 2).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.width()));
            cells.collect::<String>().trim_end().to_owned()
        };
        rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }

    fn json(&self) -> Value {
        let object = |row: &Vec<String>| -> Map<_, _> {
            self.columns.iter().zip(row).map(|(&name, cell)| (name.into(), typed(name, cell))).collect()
        };
        self.rows.iter().map(object).collect()
    }
}

fn typed(column: &str, cell: &str) -> Value {
    match column {
        "count" => cell.parse::<u64>().ok().into(),
        "visible" | "allowed" => (cell == "yes").into(),
        _ => cell.into(),
    }
}

/// A name can neither forge a line nor send commands to the terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::new();
    text.chars().for_each(|c| if c.is_control() { line.extend(c.escape_debug()) } else { line.push(c) });
    line
}

fn csv(listings: &[Listing]) -> String {
    let mut columns = Vec::from_iter((listings.len() > 1).then_some("listing"));
    for column in listings.iter().flat_map(|listing| listing.columns) {
        if !columns.contains(column) {
            columns.push(column);
        }
    }
    let mut bytes = Vec::new();
    let mut writer = csv::Writer::from_writer(&mut bytes);
    // Writing to memory fails only for records of different lengths.
    drop(writer.write_record(&columns));
    for (listing, row) in listings.iter().flat_map(|listing| listing.rows.iter().map(move |row| (listing, row))) {
        let cell = |column: &&str| match listing.columns.iter().zip(row).find(|(own, _)| *own == column) {
            // A spreadsheet would run it as a formula.
            Some((_, cell))
                if cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']) =>
            {
                format!("'{cell}")
            }
            Some((_, cell)) => cell.clone(),
            None if *column == "listing" => listing.name.into(),
            None => String::new(),
        };
        drop(writer.write_record(columns.iter().map(cell)));
    }
    drop(writer);
    String::from_utf8_lossy(&bytes).trim_end_matches('\n').into()
}
