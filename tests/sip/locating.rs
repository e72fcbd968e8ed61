//! Address families, and DNS. Each test has a network of its own.

use crate::{
    agent::*,
    support::{desk::*, phone::Phone},
    *,
};

fn name_server(desk: &Desk, records: &str) -> Process {
    let process = desk.write("dns.log", "").spawn(&format!(
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --port 5353 --local=/test/ {records} 2>dns.log"
    ));
    eventually("dnsmasq has started", || desk.read("dns.log").contains("started").then_some(()));
    process
}

fn config(establish: &str) -> String {
    format!(
        "call = {{ txx = '1h' }}\nsip = {{ dns = ['127.0.0.1:5353'] }}\n\
         group = [{{ id = '299', area = '12345', cells = ['1001'], establish = ['{establish}'], terminate = ['d1', 'd2'] }}]"
    )
}

#[test]
fn srv_targets_are_tried_in_order_past_one_that_is_dead_and_one_that_is_full() {
    if !is_isolated(
        "locating::srv_targets_are_tried_in_order_past_one_that_is_dead_and_one_that_is_full",
    ) {
        return;
    }
    let desk = Desk::new();
    // So many that the answer must be fetched over TCP.
    let targets = (1..=30).map(|number| format!("--srv-host=_sip._udp.pbx.test,number-{number}.test,{},{number} --host-record=number-{number}.test,127.0.0.{number} ", 5100 + number));
    let _dns = name_server(&desk, &targets.collect::<String>());
    let (server, sip) = serve(Desk::new(), &config("sip:control@pbx.test"));
    let [dead, mut full, mut third] =
        [1, 2, 3].map(|number| Agent::at(&format!("127.0.0.{number}:510{number}"), "control", sip));
    let events = server.follow("");
    set_up(&server);
    dead.expect("INVITE sip:control@pbx.test ");
    let invite = full.expect("INVITE");
    full.respond(&invite, "503 Service Unavailable", "", "");
    let invite = third.expect("INVITE");
    third.respond(&invite, "200 OK", "", &l16(&Phone::new("127.0.0.1"), ""));
    events.until("joined control");
}

#[test]
fn both_address_families_work_on_one_socket_and_under_one_name() {
    if !is_isolated("locating::both_address_families_work_on_one_socket_and_under_one_name") {
        return;
    }
    let desk = Desk::new();
    let _dns = name_server(&desk, "--host-record=desk.test,127.0.0.1,::1");
    for (own, sip) in [("127.0.0.1", "127.0.0.1:5060"), ("::1", "[::1]:5060")] {
        let server = Server::start_in(
            Desk::new(),
            &config("sip:control@desk.test:5070"),
            "vgcs serve --sip [::]:5060",
        );
        let sip: SocketAddr = sip.parse().unwrap();
        let [mut called, mut caller] = [("control", 5070), ("d1", 0)]
            .map(|(name, port)| Agent::at(&SocketAddr::new(sip.ip(), port).to_string(), name, sip));
        let [first, second] = [(); 2].map(|()| Phone::new(own));
        set_up(&server);
        let invite = called.expect("INVITE");
        called.respond(&invite, "200 OK", "", &l16(&first, ""));
        let answer = caller.request("INVITE", "", &l16(&second, ""));
        assert!(
            [&invite, &answer].iter().all(|it| it.header("Contact").contains(&sip.to_string()))
        );
        let [first, second] = [first.connect(invite.media()), second.connect(answer.media())];
        first.hum(400.0);
        second.hum(700.0).hears(&[400.0], &[700.0]);
        first.hears(&[700.0], &[400.0]);
    }
}
