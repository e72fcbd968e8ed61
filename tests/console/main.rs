//! The console in headless Chromium, with WAV files as microphones, and the routes behind it.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod overview;
mod page;
mod records;
mod talking;

use page::Page;
use serde_json::{Value, json};
use support::{desk::*, phone::Phone, server::Server, *};

const CALL: &str = "12345299";
const REGISTER: &str = r#"
call = { no_activity = "off" }
group = [
  { id = "299", area = "12345", cells = ["1", "2"], initiate = ["control"], terminate = ["control"] },
  { id = "200", area = "12345", cells = ["1"], initiate = ["yard"] },
]
"#;
const USERS: &str = "token = 'open-sesame'\nsip.user = [{ name = 'control', password = 'secret' }, { name = 'yard', password = 'other' }]";

/// A group's call with its first cell up. Gives the phone of its talker, who hums 400 Hz.
fn driver_calls(server: &Server, group: &str, priority: &str) -> Phone {
    let call = format!("12345{group}");
    server.made(
        "/v1/calls",
        json!({ "group": group, "who": "driver", "cell": "1", "priority": priority }),
    );
    server.made(&format!("/v1/calls/{call}/participants"), json!({ "name": "1", "role": "cell" }));
    let driver = json!({ "name": "driver", "role": "subscriber", "cell": "1", "dedicated": true, "priority": priority, "info": "Train 913" });
    let phone = server.phone(&call, driver);
    phone.hum(400.0);
    phone
}

fn with_token(config: &str) -> Server {
    let mut server = Server::start(&format!("{USERS}\n{config}\n{REGISTER}"));
    server.api = server.with("Authorization", "Bearer open-sesame");
    server
}

fn state(server: &Server) -> Value {
    server.get(&format!("/v1/calls/{CALL}"))
}
