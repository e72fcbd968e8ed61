//! `?others=N`: a call's state with only the participants who stand out, and N others.

use serde_json::{Value, json};

use super::{calls::Answer, requests::CallView};

const MOST_OUTSTANDING: usize = 50;
const LOSS_SHARE: f64 = 0.02;
/// Fewer packets say nothing about a line.
const FEWEST_LOST: f64 = 5.0;
const NOISE_DBFS: f64 = -45.0;

/// Without `others`, the call is left as it is. So is one that another node has shortened.
pub fn of(call: Answer<CallView>, others: Option<usize>) -> Answer<CallView> {
    let Some(others) = others else { return call };
    let mut call = match call {
        Answer::Own(call) => json!(call),
        Answer::PassedOn(call) => call,
    };
    if call.get("participant_count").is_none() {
        shorten(&mut call, others);
    }
    Answer::PassedOn(call)
}

fn troubles(participant: &Value) -> Vec<&'static str> {
    let count = |name: &str| participant["rtp"][name].as_f64().unwrap_or(0.0);
    let is_much = |lost: f64, all: f64| lost >= FEWEST_LOST && lost > all * LOSS_SHARE;
    let has_loss = is_much(
        count("packets_lost") + count("packets_late"),
        count("packets_received") + count("packets_lost"),
    ) || is_much(count("packets_lost_by_peer"), count("packets_sent"));
    let all = [
        ("no-media", participant["media_lost"] == true),
        ("loss", has_loss),
        // Until the first pause, a voice passes for the line's noise.
        (
            "noise",
            participant["talking"] != true
                && participant["noise_db"].as_f64().is_some_and(|db| db > NOISE_DBFS),
        ),
        ("echo", participant["echo_db"].is_number()),
    ];
    all.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect()
}

fn shorten(call: &mut Value, others: usize) {
    let Some(Value::Array(mut all)) = call.get_mut("participants").map(Value::take) else { return };
    call["participant_count"] = all.len().into();
    for participant in &mut all {
        let troubles = troubles(participant);
        if !troubles.is_empty() {
            participant["troubles"] = json!(troubles);
        }
    }
    let stands_out =
        |it: &Value| it["talking"] == true || it["muted"] == true || it["troubles"].is_array();
    let rank = |it: &Value| {
        ["dispatcher", "subscriber", "listener", "cell"].iter().position(|role| it["role"] == *role)
    };
    all.sort_by_cached_key(|it| (it["talking"] != true, !stands_out(it), rank(it)));
    let outstanding = all.iter().take(MOST_OUTSTANDING).take_while(|it| stands_out(it)).count();
    all.truncate(outstanding.saturating_add(others));
    all.shrink_to_fit();
    call["participants"] = Value::Array(all);
}
