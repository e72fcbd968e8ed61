//! The screen, laid out for 80 by 24 and up.

use ratatui::{
    Frame,
    layout::{Constraint, Layout},
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{self, Block, Borders, Paragraph, Table, TableState},
};

use super::{
    board::{Board, Row},
    keys::HELP,
};
use crate::{Priority, live::Live, report::clock};

const METER_CELLS: u16 = 12;
const METER_RANGE_DB: f32 = 60.0;

pub fn draw(frame: &mut Frame, board: &Board, live: &Live) {
    let table_height = (board.rows.len() as u16).min(frame.area().height / 3) + 2;
    let heights = [
        Constraint::Length(2),
        Constraint::Length(table_height),
        Constraint::Fill(1),
        Constraint::Length(4),
    ];
    let [status, table, log, help] = Layout::vertical(heights).areas(frame.area());
    let ruled = |title: &'static str| {
        Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(title)
    };

    frame.render_widget(Paragraph::new(status_lines(board, live)), status);

    let widths = [
        Constraint::Fill(1),
        Constraint::Length(10),
        Constraint::Length(METER_CELLS),
        Constraint::Length(METER_CELLS),
        Constraint::Length(18),
    ];
    let header = widgets::Row::new(["name", "role", "says", "hears", "state"]).dim();
    let rows = Table::new(board.rows.iter().map(table_row), widths)
        .header(header)
        .highlight_symbol("▶ ")
        .row_highlight_style(Style::new().bold());
    frame.render_stateful_widget(
        rows.block(ruled("")),
        table,
        &mut TableState::new().with_selected(board.selected),
    );

    let latest = board.log.iter().take(usize::from(log.height.saturating_sub(1))).rev();
    let lines: Vec<_> = latest
        .map(|(line, is_warning)| {
            if *is_warning { Line::from(line.as_str()).yellow() } else { Line::from(line.as_str()) }
        })
        .collect();
    frame.render_widget(Paragraph::new(lines).block(ruled("events ")), log);

    let key_line = |keys: &&[(&'static str, &str)]| {
        Line::from_iter(
            keys.iter().flat_map(|(key, does)| [key.bold().cyan(), format!(" {does}   ").into()]),
        )
    };
    let lines = match &board.prompt {
        Some(prompt) => vec![
            format!("{} {}: {}▏", prompt.command, prompt.field, prompt.text).into(),
            "Enter sends it, Esc does not.".dim().into(),
        ],
        None => HELP.iter().map(key_line).collect(),
    };
    frame.render_widget(Paragraph::new::<Vec<Line>>(lines).block(ruled("keys ")), help);
}

fn status_lines(board: &Board, live: &Live) -> Vec<Line<'static>> {
    let (kilohertz, underruns) =
        (live.scenario.settings.rate.hz() / 1000, live.devices.underruns());
    let mut first = vec![
        "vgcs live".bold(),
        format!("  {}  {kilohertz} kHz  underruns: {underruns}  ", clock(live.now_ms())).into(),
    ];
    if board.emergency {
        first.push(" EMERGENCY MODE ".bold().white().on_red());
    }
    let second = match board.rows.iter().find_map(|row| Some((row, row.uplink?))) {
        None => vec!["uplink: free".into()],
        Some((row, priority)) => {
            let mute =
                if row.muted { "talker muted".dim() } else { "talker unmuted".green().bold() };
            vec![
                "uplink: ".into(),
                row.name.to_string().bold(),
                format!(" ({priority})  ").into(),
                mute,
            ]
        }
    };
    vec![first.into(), second.into()]
}

fn table_row(row: &Row) -> widgets::Row<'static> {
    let state = match row.uplink {
        _ if row.calls.is_empty() => "not in the call".dim(),
        Some(Priority::Emergency) => "uplink, emergency".red(),
        Some(priority) => format!("uplink, {priority}").cyan(),
        None if row.talking => "talking".magenta(),
        None => "listening".dim(),
    };
    let name = format!("{}{}", row.name, if row.has_device { " (live)" } else { "" });
    widgets::Row::new::<[Line; 5]>([
        name.into(),
        row.role.as_str().into(),
        meter(row.levels[0]),
        meter(row.levels[1]),
        state.into(),
    ])
}

fn meter(dbfs: f32) -> Line<'static> {
    let cells = usize::from(METER_CELLS);
    let lit = (((1.0 + dbfs / METER_RANGE_DB) * cells as f32).round() as usize).min(cells);
    let bar = Span::from("■".repeat(lit));
    Line::from(vec![
        if lit == cells { bar.red() } else { bar.green() },
        "·".repeat(cells - lit).dim(),
    ])
}
