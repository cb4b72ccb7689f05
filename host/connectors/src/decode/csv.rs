//! CSV rows of every shape. [`super::clean`] takes plain blocks faster, and leaves the others to this file.

use serde_json::{Map, Value};
use weir_schema::{Type, nearest, printable};

use super::cell::{self, put_bytes, put_counted, put_json_string};
use super::clean::CleanPlan;
use super::json::write_member;
use super::json_value::{self, descend, document};
use super::output::{Checked, Output};
use super::syntax::{Cell, Flaw, MAX_COLUMNS, is_blank, split_row};
use super::target::{Target, Targets, not_among};
use super::{Table, fold_name};

/// Where a row has a target.
pub(super) enum Origin {
    Column(usize),
    /// At a path in the JSON of a column.
    Inside(usize, String),
    Whole,
    /// Nowhere: it is always this row.
    Constant(Vec<u8>),
}

/// How the rows of one table give the targets.
pub(super) struct CsvPlan {
    rows: Rows,
    clean: Option<CleanPlan>,
}

/// Decodes one row at a time.
pub(super) struct Rows {
    pub targets: Targets,
    pub origins: Vec<Origin>,
    pub table: Table,
    /// The number of columns up to the last one that has a name.
    named: usize,
}

/// Space that is used again for each row.
#[derive(Default)]
pub(super) struct Scratch {
    cells: Vec<Cell>,
    unquoted: String,
    json: Vec<u8>,
}

impl CsvPlan {
    pub(super) fn new(mut targets: Targets, table: &Table, split: &str) -> Result<Self, String> {
        for target in &mut targets.all {
            target.style.marks.learn(table);
        }
        let origins = targets.all.iter().map(|target| origin(target, &targets, &table.columns, split));
        let origins = origins.collect::<Result<_, _>>()?;
        let named = table.columns.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let rows = Rows { targets, origins, table: table.clone(), named };
        Ok(Self { clean: CleanPlan::new(&rows), rows })
    }

    /// Decodes the rows of one message, which all have its position.
    pub(super) fn decode_message(&self, data: &[u8], position: u64, scratch: &mut Scratch, out: &mut Output<'_>) {
        let (checked, mut at) = (Checked::new(data), 0);
        while at < data.len() {
            (at, _) = self.rows.decode(data, checked, at, position, scratch, out);
        }
    }

    pub(super) fn decode(&mut self, data: &[u8], mut line: u64, out: &mut Output<'_>) {
        let (checked, mut scratch, mut at) = (Checked::new(data), Scratch::default(), 0);
        if let (Some(clean), Some(text)) = (&mut self.clean, checked.whole)
            && clean.decode(&self.rows, text, line, out.records).is_some()
        {
            return;
        }
        while at < data.len() {
            (at, line) = self.rows.decode(data, checked, at, line, &mut scratch, out);
        }
    }
}

fn origin(target: &Target, targets: &Targets, columns: &[String], split: &str) -> Result<Origin, String> {
    let path = target.path.as_str();
    if path.is_empty() {
        return match (&target.ty, columns.len()) {
            (Type::Json | Type::Map(..) | Type::Tuple(_) | Type::List(_) | Type::Record(_), _) => Ok(Origin::Whole),
            (_, 1) => Ok(Origin::Column(0)),
            (Type::String, _) => Ok(Origin::Whole),
            (ty, count) => Err(format!(
                "it has {count} columns, and the job reads one `{}`; read a record whose field names the column",
                printable(&ty.to_string(), 120)
            )),
        };
    }
    if let Some(index) = find_column(path, columns)? {
        return Ok(Origin::Column(index));
    }
    if let Some((first, rest)) = path.split_once('.')
        && let Some(index) = find_column(first, columns)?
    {
        return Ok(Origin::Inside(index, rest.to_owned()));
    }
    let names = || columns.iter().map(String::as_str).filter(|name| !name.is_empty());
    let is_spare = |name: &&str| targets.all.iter().all(|other| fold_name(&other.path) != fold_name(name));
    match (&target.default, target.absent()) {
        (Some(row), _) if row != &[0] || !matches!(target.ty, Type::Option(_)) => Ok(Origin::Constant(row.clone())),
        // With a near name left over, a slip is likelier than a column left out.
        (_, Some(none)) if nearest(path, names().filter(is_spare)).is_none() => {
            tracing::warn!("{split} has no column `{}`, so that field is always none", printable(path, 80));
            Ok(Origin::Constant(none.to_vec()))
        }
        _ if nearest(path, names()).is_some() => Err(not_among("column", path, names())),
        _ => Err(format!(
            "{}. If the input has no header, name its `columns`; to read another column, set `fields`",
            not_among("column", path, names())
        )),
    }
}

/// The column called exactly `name`, or else the one that differs only in case, spaces or punctuation.
fn find_column(name: &str, columns: &[String]) -> Result<Option<usize>, String> {
    let folded = fold_name(name);
    let tests: [&dyn Fn(&str) -> bool; 2] =
        [&|column| column == name, &|column| !folded.is_empty() && fold_name(column) == folded];
    for test in tests {
        let mut found = (0..columns.len()).filter(|&index| test(&columns[index]));
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => {
                return Err(format!(
                    "columns {} and {} are both called `{}`; rename one, or set `columns` and `header-row`",
                    first + 1,
                    second + 1,
                    printable(name, 80)
                ));
            }
            (Some(only), None) => return Ok(Some(only)),
            (None, _) => {}
        }
    }
    Ok(None)
}

impl Rows {
    /// Decodes the row at `start`, and gives the place and the line of the next.
    fn decode(
        &self,
        data: &[u8],
        checked: Checked<'_>,
        start: usize,
        line: u64,
        scratch: &mut Scratch,
        out: &mut Output<'_>,
    ) -> (usize, u64) {
        let row = split_row(data, start, self.table.separator, &mut scratch.cells);
        if row.flaw.is_some() || scratch.cells.iter().any(|cell| !cell.range.is_empty()) {
            let pushed = checked.text(start..row.end).and_then(|text| {
                self.check_shape(row.flaw, &scratch.cells)?;
                self.push(text, start, line, scratch, out)
            });
            if let Err(why) = pushed
                && !is_blank(&data[start..row.end])
            {
                out.reject(line, why, &data[start..row.end], self.readable(data, row.flaw, &scratch.cells));
            }
        }
        (row.end + 1, line + row.lines)
    }

    fn check_shape(&self, flaw: Option<Flaw>, cells: &[Cell]) -> Result<(), String> {
        let (count, columns) = (cells.len(), &self.table.columns);
        match flaw {
            Some(Flaw::OpenQuote) => Err("a quote is never closed".to_owned()),
            Some(Flaw::TooWide) => Err(format!("the row has more cells than the limit of {MAX_COLUMNS}")),
            Some(Flaw::AfterQuote(index)) => Err(format!(
                "{}: text follows the closing quote; a quote inside a quoted cell is written twice",
                self.column(index)
            )),
            None if count < self.named => Err(format!(
                "{} is missing: the row has {count} of the {} cells that the header has",
                self.column(count),
                self.named
            )),
            None if cells.iter().skip(columns.len()).any(|cell| !cell.range.is_empty()) => Err(format!(
                "the row has {count} cells and the header has {}; a cell that holds `{}` needs quotes around it",
                columns.len(),
                char::from(self.table.separator).escape_default()
            )),
            None => Ok(()),
        }
    }

    fn column(&self, index: usize) -> String {
        match self.table.columns.get(index).filter(|name| !name.is_empty()) {
            Some(name) => format!("column `{}`", printable(name, 80)),
            None => format!("column {}", index + 1),
        }
    }

    /// Adds the row whose `text` is at `start` in its block.
    fn push(
        &self,
        text: &str,
        start: usize,
        line: u64,
        scratch: &mut Scratch,
        out: &mut Output<'_>,
    ) -> Result<(), String> {
        let Scratch { cells, unquoted, json } = scratch;
        let row = Split { text, start, cells };
        out.push(&self.targets, line, |index, target, out| {
            let in_column = |column: usize| move |why| format!("{}: {why}", self.column(column));
            match &self.origins[index] {
                Origin::Column(column) => {
                    cell::write_target(target, row.cell(*column, unquoted), out).map_err(in_column(*column))?;
                }
                Origin::Inside(column, path) => {
                    let cell = Some(row.cell(*column, unquoted)).filter(|cell| !cell.is_empty());
                    let object = document(cell.unwrap_or("{}")).map_err(in_column(*column))?;
                    write_member(target, descend(object, path), object, path, out).map_err(in_column(*column))?;
                }
                Origin::Constant(constant) => out.extend_from_slice(constant),
                Origin::Whole => match &target.ty {
                    Type::String => put_bytes(text.strip_suffix('\r').unwrap_or(text).as_bytes(), out),
                    Type::Json => put_counted(out, |out| self.put_json(&row, true, unquoted, out)),
                    ty => {
                        json.clear();
                        self.put_json(&row, matches!(ty, Type::Map(..) | Type::Record(_)), unquoted, json);
                        json_value::write(ty, &String::from_utf8_lossy(json), &target.style, out)?;
                    }
                },
            }
            Ok(())
        })
    }

    /// Appends the named cells as JSON strings, in an object or an array.
    fn put_json(&self, row: &Split<'_>, as_object: bool, unquoted: &mut String, out: &mut Vec<u8>) {
        out.push(if as_object { b'{' } else { b'[' });
        let named = self.table.columns.iter().enumerate().filter(|(_, name)| !name.is_empty());
        for (count, (index, name)) in named.enumerate() {
            out.extend((count > 0).then_some(b','));
            if as_object {
                put_json_string(name, out);
                out.push(b':');
            }
            put_json_string(row.cell(index, unquoted), out);
        }
        out.push(if as_object { b'}' } else { b']' });
    }

    /// A bad row as an object of strings, if its cells line up with the columns. Columns take the names by which the
    /// job reads them, since JSON names must match exactly.
    fn readable(&self, data: &[u8], flaw: Option<Flaw>, cells: &[Cell]) -> Option<Value> {
        self.check_shape(flaw, cells).ok()?;
        let mut names: Vec<&String> = self.table.columns.iter().collect();
        for (origin, target) in self.origins.iter().zip(&self.targets.all) {
            if let (Origin::Column(index), false) = (origin, target.path.is_empty()) {
                names[*index] = &target.path;
            }
        }
        let named = names.into_iter().zip(cells).filter(|(name, _)| !name.is_empty());
        Some(named.map(|(name, cell)| (name.clone(), cell.lossy(data).into())).collect::<Map<_, _>>().into())
    }
}

/// A row's text and its cells, whose places count from the start of the block.
struct Split<'a> {
    text: &'a str,
    start: usize,
    cells: &'a [Cell],
}

impl Split<'_> {
    #[inline]
    fn cell<'a>(&'a self, index: usize, unquoted: &'a mut String) -> &'a str {
        let Cell { range, escaped } = &self.cells[index];
        let text = &self.text[range.start - self.start..range.end - self.start];
        if !escaped {
            return text;
        }
        unquoted.clear();
        for part in text.split("\"\"") {
            unquoted.extend([part, "\""]);
        }
        &unquoted[..unquoted.len() - 1]
    }
}
