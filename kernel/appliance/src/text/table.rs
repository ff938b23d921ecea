//! Aligned tables.

use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;
use core::fmt::{Display, Write};

use super::printable;

pub struct Table {
    right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` is aligned to the right, as figures are.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(),
            rows: vec![headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect()],
        }
    }

    /// Without headings, as for names beside their values.
    pub fn plain() -> Self {
        Self { right_aligned: Vec::new(), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: &[&dyn Display]) -> &mut Self {
        self.rows.push(cells.iter().map(|cell| printable(&cell.to_string()).into_owned()).collect());
        self
    }

    /// A name beside its value, if it has one.
    pub fn field(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value.map(|value| value.to_string()).filter(|text| !text.is_empty()) {
            Some(text) => self.row(&[&name, &text]),
            None => self,
        }
    }

    /// Whether it has nothing but its headings.
    pub fn is_empty(&self) -> bool {
        self.rows.len() == usize::from(!self.right_aligned.is_empty())
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        let mut widths = vec![0; self.rows.iter().map(Vec::len).max().unwrap_or(0)];
        for (column, cell) in self.rows.iter().flat_map(|row| row.iter().enumerate()) {
            // The formatter cannot pad to just any width, and no terminal is this wide.
            widths[column] = widths[column].max(cell.chars().count()).min(256);
        }
        self.rows.iter().map(move |row| {
            let mut line = String::new();
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                let _ = match self.right_aligned.get(column) {
                    Some(true) => write!(line, "{cell:>width$}  "),
                    _ => write!(line, "{cell:width$}  "),
                };
            }
            line.truncate(line.trim_end().len());
            line
        })
    }
}
