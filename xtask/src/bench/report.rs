//! Collects figures, and prints them as Markdown tables.

use std::fmt;
use std::time::Duration;

use cairn_tests::{KIB, MIB, Machine};

use super::name;
use super::subject::{Server, Subject};

/// Each of Cairn's set-ups, and the Linux one that it is judged against.
const RATIOS: [(Subject, Subject); 3] = [
    (Subject::Cairn, Subject::MdIntegrity),
    (Subject::CairnPlain, Subject::Md),
    (Subject::Cairn, Subject::Md),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// More is better.
    Rate,
    /// Less is better.
    Latency,
    /// What the disks were asked to do. It has a table of its own.
    Traffic,
}

pub struct Figure {
    pub name: String,
    pub kind: Kind,
    pub value: f64,
}

impl Figure {
    /// In MiB, or with `in_blocks` in operations of 4 KiB, each second.
    pub fn rate(job: &str, bytes: u64, took: Duration, in_blocks: bool) -> Self {
        let (unit, unit_bytes) = if in_blocks { ("IOPS", 4 * KIB) } else { ("MiB/s", MIB) };
        let value = bytes as f64 / unit_bytes as f64 / took.as_secs_f64();
        Self { name: format!("{job}, {unit}"), kind: Kind::Rate, value }
    }
}

/// QEMU's own counts: bytes read, bytes written and flushes.
pub struct DiskTraffic([u64; 3]);

impl DiskTraffic {
    pub fn of(machine: &mut Machine) -> Self {
        Self(["rd_bytes", "wr_bytes", "flush_operations"].map(|counter| machine.disk_total(counter)))
    }

    /// What the disks have done since, in proportion to the `bytes` that the client moved.
    pub fn since(&self, machine: &mut Machine, job: &str, bytes: u64, writes: bool) -> Vec<Figure> {
        let now = Self::of(machine).0;
        let counts = [("bytes read per byte", 1), ("bytes written per byte", 1), ("flushes per MiB", MIB)];
        let figures = counts.iter().enumerate().map(|(index, (what, scale))| Figure {
            name: format!("{job}: {what}"),
            kind: Kind::Traffic,
            value: ((now[index] - self.0[index]) * scale) as f64 / bytes as f64,
        });
        figures.take(if writes { 3 } else { 1 }).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Column {
    pub subject: Subject,
    /// `None` for Cairn, and for Linux with vblade.
    pub server: Option<Server>,
}

impl fmt::Display for Column {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server =
            self.server.map(|server| name(&server)).or(self.subject.is_linux().then(|| "vblade".into()));
        write!(
            out,
            "{}{}",
            name(&self.subject),
            server.map_or(String::new(), |server| format!(" + {server}"))
        )
    }
}

#[derive(Default)]
pub struct Report(Vec<(Column, Figure)>);

impl Report {
    pub fn add(&mut self, column: Column, figures: Vec<Figure>) {
        for figure in figures {
            if figure.kind != Kind::Traffic {
                eprintln!("  {column}: {}: {}", figure.name, rounded(figure.value));
            }
            self.0.push((column, figure));
        }
    }

    /// The median, and half the range as a share of it.
    fn summary(&self, row: &str, column: Column) -> Option<(f64, f64)> {
        let runs = self.0.iter().filter(|(of, figure)| *of == column && figure.name == row);
        let mut values: Vec<_> = runs.map(|(_, figure)| figure.value).collect();
        values.sort_by(f64::total_cmp);
        let range = values.last()? - values[0];
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some((median, if median > 0.0 { range / 2.0 / median } else { 0.0 }))
    }

    /// How many times better `ours` is than the best server of `theirs`.
    fn ratio(&self, row: &str, kind: Kind, (ours, theirs): (Subject, Subject)) -> Option<f64> {
        let best = |subject| {
            let columns = self.0.iter().map(|&(column, _)| column).filter(|column| column.subject == subject);
            let medians = columns.filter_map(|column| Some(self.summary(row, column)?.0));
            medians.map(|median| if kind == Kind::Latency { median.recip() } else { median }).reduce(f64::max)
        };
        Some(best(ours)? / best(theirs)?)
    }

    fn table(&self, of_traffic: bool) -> Vec<Vec<String>> {
        let figures = self.0.iter().filter(|(_, figure)| (figure.kind == Kind::Traffic) == of_traffic);
        let rows = distinct(figures.map(|(_, figure)| (figure.name.as_str(), figure.kind)));
        let columns = distinct(self.0.iter().map(|&(column, _)| column));
        let ran = |subject| columns.iter().any(|column| column.subject == subject);
        let ratios = RATIOS.into_iter().filter(|&(ours, theirs)| !of_traffic && ran(ours) && ran(theirs));
        let mut header = vec![if of_traffic { "Disk traffic" } else { "Job" }.to_string()];
        header.extend(columns.iter().map(Column::to_string));
        header.extend(
            ratios.clone().map(|(ours, theirs)| format!("{} against {}", name(&ours), name(&theirs))),
        );
        let lines = rows.iter().map(|&(row, kind)| {
            let figures = columns.iter().map(|&column| match self.summary(row, column) {
                Some((median, _)) if of_traffic => rounded(median),
                Some((median, spread)) => format!("{} ±{:.0}%", rounded(median), spread * 100.0),
                None => String::new(),
            });
            let ratios = ratios
                .clone()
                .map(|pair| self.ratio(row, kind, pair).map_or(String::new(), |x| format!("{x:.1}x")));
            [row.to_string()].into_iter().chain(figures).chain(ratios).collect()
        });
        [header].into_iter().chain(lines).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for mut table in [self.table(false), self.table(true)] {
            let width =
                |index: usize| table.iter().map(|line| line[index].chars().count()).max().unwrap_or(0);
            let widths: Vec<_> = (0..table[0].len()).map(width).collect();
            table.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
            for line in table {
                line.iter().zip(&widths).try_for_each(|(cell, &width)| write!(out, "| {cell:width$} "))?;
                writeln!(out, "|")?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

/// In the order of their first appearance.
fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

/// To about three significant digits.
fn rounded(value: f64) -> String {
    format!("{value:.*}", usize::from(value < 100.0) + usize::from(value < 10.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_of_medians_and_against_the_better_server() {
        let mut report = Report::default();
        let runs = [
            (Subject::Cairn, None, [90.0, 10.0, 60.0]),
            (Subject::Md, Some(Server::Nbdkit), [20.0; 3]),
            (Subject::Md, Some(Server::NbdServer), [30.0; 3]),
        ];
        for ((subject, server, values), kind) in
            runs.iter().flat_map(|run| [(run, Kind::Rate), (run, Kind::Latency)])
        {
            let name = if kind == Kind::Rate { "rate" } else { "latency" };
            let figures = values.map(|value| Figure { name: name.into(), kind, value });
            report.add(Column { subject: *subject, server: *server }, figures.into());
        }
        let table = report.table(false);
        assert_eq!(table[1], ["rate", "60.0 ±67%", "20.0 ±0%", "30.0 ±0%", "2.0x"]);
        assert_eq!(table[2][4], "0.3x");
    }
}
