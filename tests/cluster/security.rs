use crate::*;

#[test]
fn only_nodes_may_use_the_routes_between_nodes() {
    let (_etcd, nodes) = three_nodes();
    let stranger = nodes[0].with("X-Vgcs-Node", "b").with("Authorization", "Bearer guess");
    assert_eq!(stranger.post("/v1/cluster", json!({ "streams": { "call": "7" } })).0, 401);
    assert_eq!(stranger.raw("GET", "/v1/cluster/events", &[]).0, 401);
}

#[test]
fn etcd_and_the_nodes_can_have_tls_and_etcd_a_password() {
    let keys = Desk::new();
    keys.ok(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.pem -subj /CN=authority",
    );
    keys.ok("openssl req -x509 -newkey rsa:2048 -nodes -keyout own.key -out own.pem -subj /O=vgcs -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
    let [authority, certificate, key] =
        ["ca.pem", "own.pem", "own.key"].map(|name| keys.path(name).display().to_string());
    let etcd = Etcd::start(
        Desk::new(),
        "https://127.0.0.1",
        &format!(
            "--cert-file {certificate} --key-file {key} --trusted-ca-file {authority} --client-cert-auth --auth-token-ttl 2"
        ),
    );
    let etcdctl = format!(
        "etcdctl --endpoints {} --cacert {authority} --cert {certificate} --key {key}",
        etcd.url
    );
    keys.ok(&format!("{etcdctl} user add root:secret && {etcdctl} user grant-role root root; {etcdctl} auth enable"));

    let files = format!("certificate = '{certificate}', key = '{key}'");
    let config = |password| {
        format!(
            "{REGISTER}tls = {{ {files} }}\ncluster = {{ authority = '{authority}', {files}, username = 'root', password = '{password}' }}"
        )
    };
    let [a, b] = ["a", "b"].map(|name| etcd.node(name, &config("secret")));
    let curl = |node: &Server, path: &str, body: &str| {
        keys.ok(&format!("curl -s --noproxy '*' --cacert ca.pem {}{path} {body}", node.url)).out
    };
    // Past the life of the nodes' first tokens.
    std::thread::sleep(std::time::Duration::from_secs(4));
    curl(&a, "/v1/calls", r#"-d '{"id": "7"}'"#);
    assert!(
        keys.ok(&format!("{etcdctl} --user root:secret get /vgcs/calls/7")).out.contains("anchor")
    );
    assert!(curl(&b, "/v1/calls/7", "").contains(r#""anchor":"a""#));

    let outsider = Server::start_in(
        Desk::new(),
        &config("guess"),
        &format!("vgcs serve --listen 127.0.0.1:0 --etcd {} --node c", etcd.url),
    );
    assert!(
        curl(&outsider, "/healthz", "").contains("authentication failed")
            && curl(&outsider, "/v1/calls/7", "").contains("no-call")
    );
}

#[test]
fn a_trunk_carries_no_audio_in_the_clear() {
    if !is_isolated("security::a_trunk_carries_no_audio_in_the_clear") {
        return;
    }
    let (_etcd, nodes) = three_nodes();
    let cells = call_with_cells(&nodes);
    let driver = talker(&nodes[1], "2", "normal");
    driver.say(&[0x1234; 160]);
    eventually("it is heard", || {
        Phone::samples(&cells[2].next(1)).iter().all(|&it| it == 0x1234).then_some(())
    });
    let phones = cells
        .iter()
        .chain([&driver])
        .map(|phone| format!(" and not port {}", phone.address().port()));
    let captured = |filter: &str| {
        nodes[0]
            .desk
            .ok(&format!("dumpcap -q -i lo -c 100 -w seen -f 'udp and greater 300{filter}'"));
        std::fs::read(nodes[0].desk.path("seen"))
            .unwrap()
            .windows(8)
            .any(|it| it == [0x12, 0x34].repeat(4))
    };
    assert_eq!([captured(""), captured(&phones.collect::<String>())], [true, false]);
    assert_eq!(nodes.each_ref().map(|node| node.metric("trunk_packets_rejected_total")), [0.0; 3]);
}
