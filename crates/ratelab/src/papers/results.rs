//! The results of reproducing one paper's experiment.

use std::fmt;

use anyhow::Result;

use crate::report::chart::Chart;
use crate::report::page::Page;
use crate::report::table::Table;

pub struct ExperimentResults {
    title: String,
    setup: String,
    claims: Table,
    tables: Vec<(String, Table)>,
    /// Charts appear only in the HTML report, so their data must also be in a table.
    pub charts: Vec<Chart>,
}

impl ExperimentResults {
    pub fn new(title: &str, setup: &str) -> Self {
        Self {
            title: title.into(),
            setup: setup.into(),
            claims: Table::new(["Claim", "Published", "Ours", "Held"]),
            tables: Vec::new(),
            charts: Vec::new(),
        }
    }

    /// `claim` states the condition on `measured`, and `is_confirmed` whether it holds.
    pub fn add_claim(&mut self, claim: &str, published: &str, measured: &str, is_confirmed: bool) {
        self.claims.add_row([
            claim,
            published,
            measured,
            if is_confirmed { "yes" } else { "no" },
        ]);
    }

    pub fn add_table(&mut self, caption: &str, table: Table) {
        self.tables.push((caption.into(), table));
    }

    pub fn add_to_page(&self, page: &mut Page) -> Result<()> {
        page.add_heading(&self.title);
        page.add_paragraph(&self.setup);
        page.add_table(&self.claims);
        self.charts
            .iter()
            .try_for_each(|chart| page.add_chart(chart))?;
        for (caption, table) in &self.tables {
            page.add_paragraph(caption);
            page.add_table(table);
        }
        Ok(())
    }
}

impl fmt::Display for ExperimentResults {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "# {}\n\n{}\n", self.title, self.setup)?;
        for (caption, table) in &self.tables {
            writeln!(f, "{caption}\n\n{table}")?;
        }
        write!(f, "{}", self.claims)
    }
}

pub fn format_list(values: impl IntoIterator<Item = f64>, decimals: usize) -> String {
    values
        .into_iter()
        .map(|value| format!("{value:.decimals$}"))
        .collect::<Vec<_>>()
        .join(", ")
}
