//! The chart of `benches/README.md`, as SVG.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#2b6cb0", "#dd8a2e", "#718096", "#9f4fb0"];

/// A name, and a value for each series that has one.
pub type Group = (&'static str, Vec<f64>);

fn begin(title: &str, series: &[&str], height: usize) -> String {
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 760 {height}' \
         font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='22' font-weight='bold'>{title}</text>\n"
    );
    for (index, (name, colour)) in series.iter().zip(COLOURS).enumerate() {
        let x = 10 + 124 * index;
        writeln!(svg, "<text x='{x}' y='44' fill='{colour}'>■ {name}</text>").unwrap();
    }
    svg
}

/// Bars on a logarithmic scale, which grow from 1. `ticks` spans the values.
pub fn bars(title: &str, series: &[&str], unit: &str, ticks: &[f64], groups: &[Group]) -> String {
    let (low, high) = (ticks[0], ticks[ticks.len() - 1]);
    let x = |value: f64| 120.0 + 570.0 * (value.clamp(low, high) / low).ln() / (high / low).ln();
    let step = 8 + 15 * series.len();
    let bottom = 60 + step * groups.len();
    let mut svg = begin(title, series, bottom + 28);
    for tick in ticks {
        let (x, y, stroke) = (x(*tick), bottom + 18, if *tick == 1.0 { "#444" } else { "#ddd" });
        writeln!(svg, "<path d='M{x:.1} 55V{bottom}' stroke='{stroke}'/>").unwrap();
        writeln!(svg, "<text x='{x:.1}' y='{y}' text-anchor='middle'>{tick}{unit}</text>").unwrap();
    }
    for ((name, values), top) in groups.iter().zip((62..).step_by(step)) {
        writeln!(svg, "<text x='10' y='{}'>{name}</text>", top + step / 2).unwrap();
        for ((value, colour), y) in values.iter().zip(COLOURS).zip((top..).step_by(15)) {
            let (left, right) = (x(value.min(1.0)), x(value.max(1.0)));
            let (width, digits) = (right - left, if *value < 10.0 { 2 } else { 0 });
            writeln!(
                svg,
                "<rect x='{left:.1}' y='{y}' width='{width:.1}' height='13' fill='{colour}'/>\n\
                 <text x='{:.1}' y='{}'>{value:.digits$}{unit}</text>",
                right + 5.0,
                y + 11
            )
            .unwrap();
        }
    }
    svg + "</svg>\n"
}
