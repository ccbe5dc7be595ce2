//! Turning several runs into the tables and the charts of `benches/README.md`.

use std::fs;

use crate::chart::{self, Group};
use crate::harness::report::Summary;
use crate::harness::rows::{Kind, Mix, ROWS};
use crate::harness::sample::{Sample, percentile};
use crate::pools::JAVA;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Every pool's results on one row. surgepool is first, and `spawn_blocking` second.
type Results<'a> = &'a [Summary];

/// Each figure's median over the runs.
pub fn merge(runs: &[Vec<Summary>]) -> Vec<Summary> {
    let merge_one = |(index, first): (usize, &Summary)| {
        let all = || runs.iter().map(|run| &run[index]);
        let median =
            |read: fn(&Summary) -> f64| percentile(&mut all().map(read).collect::<Vec<_>>(), 50);
        Summary {
            figure: median(|s| s.figure),
            spread: (median(|s| s.spread.0), median(|s| s.spread.1)),
            ratio: median(|s| s.ratio),
            median: Sample::median(&all().map(|s| s.median).collect::<Vec<_>>()),
            ..*first
        }
    };
    runs[0].iter().enumerate().map(merge_one).collect()
}

/// `heading` names the columns that `cells` fills, after the row's name.
fn table<'a, T: 'a>(
    heading: &str,
    rows: impl IntoIterator<Item = T>,
    cells: impl Fn(T) -> (&'a str, String),
) -> String {
    let rule = "--:|".repeat(heading.split(" | ").count());
    let line = |row| {
        let (name, cells) = cells(row);
        format!("| {name} | {cells} |\n").replace("NaN", "")
    };
    format!("| Row | {heading} |\n|---|{rule}\n") + &rows.into_iter().map(line).collect::<String>()
}

/// Two cells: the ratio and its target.
fn judged(ratio: f64, target: Option<f64>) -> String {
    match target {
        None => format!("{ratio:.2} |"),
        Some(target) if ratio < target - 0.005 => format!("{ratio:.2} | {target}, **missed**"),
        Some(target) => format!("{ratio:.2} | {target}"),
    }
}

const AGAINST_TOKIO: &str = "surgepool, ns | × `spawn_blocking` | Target";

fn against_tokio(row: Results<'_>) -> (&str, String) {
    let ours = &row[0];
    (ours.row.name, format!("{:.0} | {}", ours.figure, judged(row[1].ratio, ours.row.target)))
}

/// Adds the entrant that surgepool does worst against, of those that `is_rival` accepts.
fn against_best(rows: &[Results<'_>], name: &str, is_rival: fn(&str) -> bool) -> String {
    table(&format!("{AGAINST_TOKIO} | {name} | × that | Target"), rows, |row| {
        let rivals = row[1..].iter().filter(|other| is_rival(other.pool));
        let best = rivals.min_by(|a, b| a.ratio.total_cmp(&b.ratio)).expect("a rival");
        let (name, cells) = against_tokio(row);
        (name, format!("{cells} | {} | {}", best.pool, judged(best.ratio, best.row.peer_target)))
    })
}

fn stalls(row: Results<'_>) -> Vec<f64> {
    row.iter().map(|pool| pool.median.longest / 1e6).collect()
}

fn mixed(rows: &[Results<'_>]) -> String {
    let heading = "Stall, ms | With `spawn_blocking` | Computing at once | With `spawn_blocking` \
                   | Throughput, × `spawn_blocking` | Target";
    table(heading, rows, |row| {
        let (stalls, [ours, theirs]) = (stalls(row), [0, 1].map(|pool| row[pool].median.peak));
        let speed = judged(row[1].ratio, row[0].row.target);
        (
            row[0].row.name,
            format!("{:.0} | {:.0} | {ours} | {theirs} | {speed}", stalls[0], stalls[1]),
        )
    })
}

fn neighbours(rows: &[Results<'_>]) -> String {
    let heading = "Light p50 / p99, ms | With tokio | Stall, ms | With tokio | Computing at once \
                   | Heavy throughput, × tokio | Target";
    table(heading, rows, |row| {
        let light = |at: usize| {
            format!("{:.1} / {:.0}", row[at].median.p50 / 1e6, row[at].median.p99 / 1e6)
        };
        let (stalls, speed) = (stalls(row), judged(row[1].ratio, row[0].row.target));
        let cells = format!("{} | {} | {:.0} | {:.0}", light(0), light(1), stalls[0], stalls[1]);
        (row[0].row.name, format!("{cells} | {} | {speed}", row[0].median.peak))
    })
}

fn goodput(rows: &[Results<'_>]) -> String {
    let cell = |pool: &Summary| format!("{:.0}%, {:.0} ms", pool.goodput(), pool.median.p50 / 1e6);
    table(&names(rows).join(" | "), rows, |row| {
        (row[0].row.name, row.iter().map(cell).collect::<Vec<_>>().join(" | "))
    })
}

fn names(rows: &[Results<'_>]) -> Vec<&'static str> {
    rows[0].iter().map(|pool| pool.pool).collect()
}

fn groups(rows: &[Results<'_>], values: fn(Results<'_>) -> Vec<f64>) -> Vec<Group> {
    rows.iter().map(|row| (row[0].row.name, values(row))).collect()
}

/// Rewrites each table of the README whose rows have all been run, and its chart.
pub fn write(results: &[Summary]) {
    let rows = |is_wanted: fn(Kind) -> bool| -> Option<Vec<Results<'_>>> {
        let all = results.chunk_by(|a, b| a.row.name == b.row.name);
        let run: Vec<_> = all.filter(|row| is_wanted(row[0].row.kind)).collect();
        (run.len() == ROWS.iter().filter(|row| is_wanted(row.kind)).count()).then_some(run)
    };
    let save = |name, svg| fs::write(format!("{FOLDER}/charts/{name}.svg"), svg).unwrap();
    if let Some(services) = rows(|kind| matches!(kind, Kind::Service(_))) {
        replace("services", &table(AGAINST_TOKIO, services.iter().copied(), against_tokio));
        let title = "How many times faster than the same code with spawn_blocking";
        let (ticks, ratios) =
            ([0.5, 1.0, 2.0, 4.0, 8.0], groups(&services, |row| vec![row[1].ratio]));
        save("services", chart::bars(title, &["surgepool"], "×", &ticks, &ratios));
    }
    if let Some(rows) = rows(|kind| matches!(kind, Kind::Neighbours(_))) {
        replace("neighbours", &neighbours(&rows));
    }
    if let Some(mixes) = rows(|kind| matches!(kind, Kind::Mixed(mix) if mix != Mix::Empty)) {
        replace("stall", &mixed(&mixes));
        let title = "The longest that a 1 ms async sleep took meanwhile";
        let (ticks, stalls) = ([1.0, 10.0, 100.0, 1_000.0], groups(&mixes, stalls));
        save("stall", chart::bars(title, &names(&mixes), " ms", &ticks, &stalls));
    }
    if let Some(loads) = rows(|kind| matches!(kind, Kind::Goodput { .. })) {
        replace("goodput", &goodput(&loads));
        let title = "The share of capacity served in time, as the load grows";
        let served = groups(&loads, |row| row.iter().map(Summary::goodput).collect());
        save("goodput", chart::lines(title, &names(&loads), &served));
    }
    let is_feature =
        |kind| matches!(kind, Kind::Mixed(Mix::Empty) | Kind::Lanes { .. } | Kind::Stream { .. });
    if let Some(features) = rows(is_feature) {
        let is_yardstick = |pool: &str| !matches!(pool, "spawn_blocking" | "produce" | "global()");
        replace("features", &against_best(&features, "Beside", is_yardstick));
    }
    if let Some(bare) = rows(|kind| matches!(kind, Kind::Bare(_))) {
        replace("bare", &against_best(&bare, "Best peer", |pool| pool != JAVA));
    }
}

/// Puts a table between its two marks.
fn replace(name: &str, table: &str) {
    let (path, mark) = (format!("{FOLDER}/README.md"), format!("<!-- generated: {name} -->\n"));
    let text = fs::read_to_string(&path).unwrap();
    let &[before, _, after] = text.split(&mark).collect::<Vec<_>>().as_slice() else {
        panic!("{path} must contain {mark:?} twice");
    };
    fs::write(&path, [before, &format!("\n{table}\n"), after].join(&mark)).unwrap();
}
