//! Faults in a seeded order, under calls with speech. `scripts/fault-run` starts it.

use std::{
    collections::BTreeMap,
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    mirror::Seen,
    network::{NAMES, Network, try_phone},
    support::{phone::best_likeness, speech},
    *,
};

const CONFIG: &str = r#"
drain = "1s"
call = { no_activity = "off" }
node = [{ name = "a", cells = ["1"] }, { name = "b", cells = ["2"] }, { name = "c", cells = ["3"] }]
group = [{ id = "1", cells = ["1", "2", "3"] }, { id = "2", cells = ["2", "3", "1"] }, { id = "3", cells = ["3", "1", "2"] }]
"#;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Terminate,
    Pause,
    CutLink,
    CutOff,
    CutFromEtcd,
    KillWithLeader,
    PauseWithLeader,
    KillWithoutEtcd,
    EmptyEtcd,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        Kill,
        Terminate,
        Pause,
        CutLink,
        CutOff,
        CutFromEtcd,
        KillWithLeader,
        PauseWithLeader,
        KillWithoutEtcd,
        EmptyEtcd,
    ]
};

/// What call control wants of a call.
struct Story {
    id: &'static str,
    emergency: bool,
    /// The node of the driver who talks.
    talker: usize,
    phones: BTreeMap<String, Phone>,
    mirrors: Vec<Mirror>,
}

impl Story {
    fn state(&self, node: &Server) -> Value {
        node.get(&format!("/v1/calls/{}", self.id))
    }

    fn command(&self, node: &Server, command: Value) -> bool {
        node.post(&format!("/v1/calls/{}/commands", self.id), command).0 == 200
    }

    /// Has those join again whom a fault has taken out.
    fn refill(&mut self, node: &Server, voice: &[i16]) -> Option<()> {
        let present = Some(Seen::of(&self.state(node))).filter(|seen| seen.is_ongoing)?.names;
        for cell in 1..=3 {
            let driver = json!({
                "name": format!("driver {cell}"), "role": "subscriber", "cell": cell,
                "dedicated": true, "priority": "emergency", "may_reset_emergency": true,
            });
            for participant in [json!({ "name": cell.to_string(), "role": "cell" }), driver] {
                let name = participant["name"].as_str().unwrap().to_owned();
                if !present.contains(&name) {
                    let phone = try_phone(node, self.id, participant)?;
                    if name.starts_with("driver") {
                        phone.say(voice);
                    }
                    self.phones.insert(name, phone);
                }
            }
        }
        (present.len() == 6).then_some(())
    }

    fn driver(&self) -> String {
        format!("driver {}", self.talker + 1)
    }

    fn go_on(&mut self, node: &Server, random: &mut Rng) {
        self.command(node, json!({ "do": "uplink-revoke" }));
        self.command(node, json!({ "do": "emergency-reset", "who": "driver 1" }));
        (self.emergency, self.talker) = (random.bool(), random.usize(..3));
        let priority = if self.emergency { "emergency" } else { "normal" };
        assert!(self.command(
            node,
            json!({ "do": "uplink-request", "who": self.driver(), "priority": priority })
        ));
    }

    fn check(&mut self, nodes: &[Server], voice: &[i16], has_lost_talker: bool) {
        eventually("everyone is in the call", || self.refill(&nodes[0], voice));
        for (mirror, node) in self.mirrors.iter().zip(nodes) {
            let seen = mirror.agrees_with(node);
            assert!(!mirror.has_seen_a_release(), "{:?}", mirror.told());
            assert_eq!(seen.emergency, self.emergency, "call {}: {:?}", self.id, mirror.told());
            let is_right =
                seen.talker == Some(self.driver()) || has_lost_talker && seen.talker.is_none();
            assert!(is_right, "call {}: {seen:?} after {:?}", self.id, mirror.told());
        }
        self.command(&nodes[0], json!({ "do": "uplink-request", "who": self.driver() }));
        for cell in ["1", "2", "3"] {
            eventually(&format!("cell {cell} of call {} hears speech", self.id), || {
                (best_likeness(voice, &Phone::samples(&self.phones[cell].next(20))) > 0.9)
                    .then_some(())
            });
        }
    }
}

fn inflict(
    fault: Fault,
    node: usize,
    network: &mut Network,
    nodes: &mut [Server; 3],
    random: &mut Rng,
) -> bool {
    use Fault::*;
    let (leader, time) = (network.leader(), Duration::from_millis(random.u64(300..6000)));
    let signal = |process: &Option<Process>, name| process.as_ref().unwrap().signal(name);
    match fault {
        KillWithLeader => network.etcd[leader].process = None,
        PauseWithLeader => signal(&network.etcd[leader].process, "STOP"),
        KillWithoutEtcd | EmptyEtcd => network.etcd.iter_mut().for_each(|it| it.process = None),
        _ => {}
    }
    match fault {
        Kill | KillWithLeader | KillWithoutEtcd => nodes[node].process.signal("KILL"),
        Terminate => nodes[node].process.signal("TERM"),
        Pause | PauseWithLeader => nodes[node].process.signal("STOP"),
        CutLink => network.cut(node, &[(node + 1) % 3], false),
        CutOff => network.cut(node, &[(node + 1) % 3, (node + 2) % 3], true),
        CutFromEtcd => network.cut(node, &[], true),
        EmptyEtcd => network.etcd.iter().for_each(|member| drop(member.desk.ok("rm -r data"))),
    }
    sleep(time);
    network.mend(node);
    for member in &mut network.etcd {
        match &member.process {
            Some(process) => process.signal("CONT"),
            None => member.spawn(),
        }
    }
    let has_ended = matches!(fault, Kill | Terminate | KillWithLeader | KillWithoutEtcd);
    if has_ended {
        nodes[node].process.wait();
        nodes[node] = network.node(node);
    } else {
        nodes[node].process.signal("CONT");
    }
    has_ended
}

#[test]
#[ignore = "it takes ten minutes"]
fn calls_come_through_every_fault() {
    if !is_isolated("fault_run::calls_come_through_every_fault") {
        return;
    }
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (mut random, end) = (
        Rng::with_seed(number("SEED", 1)),
        Instant::now() + Duration::from_secs(number("SECONDS_TO_RUN", 600)),
    );
    let (mut network, voice) = (Network::new(CONFIG), &speech("ve9qrp", 8000)[16_000..24_000]);
    let mut nodes = [0, 1, 2].map(|index| network.node(index));
    wait_for_feeds(&nodes);
    let mut stories = ["1", "2", "3"].map(|id| {
        nodes[0].made("/v1/calls", json!({ "group": id, "who": "driver 1", "cell": "1" }));
        let mirrors = nodes.iter().map(|node| Mirror::new(node, id)).collect();
        let mut story = Story { id, emergency: false, talker: 0, phones: BTreeMap::new(), mirrors };
        eventually("everyone is in the call", || story.refill(&nodes[0], voice));
        story
    });
    let (mut counts, mut deck) = (BTreeMap::<Fault, usize>::new(), Vec::new());
    while Instant::now() < end {
        stories.iter_mut().for_each(|story| story.go_on(&nodes[random.usize(..3)], &mut random));
        if deck.is_empty() {
            deck.extend(FAULTS);
            random.shuffle(&mut deck);
        }
        let anchors = stories.each_ref().map(|it| it.state(&nodes[0])["anchor"].clone());
        let anchor = NAMES.iter().position(|name| anchors[0] == *name).unwrap();
        let (fault, node) =
            (deck.remove(0), if random.bool() { anchor } else { random.usize(..3) });
        println!("{fault:?} of {}, with anchors {}", NAMES[node], json!(anchors));
        let is_restarted = inflict(fault, node, &mut network, &mut nodes, &mut random);
        *counts.entry(fault).or_default() += 1;
        eventually("the nodes have etcd", || {
            nodes.iter().all(|it| warnings(it) == "[]").then_some(())
        });
        wait_for_feeds(&nodes);
        // Longer than anyone is waited for.
        sleep(Duration::from_millis(2500));
        eventually("each call has one anchor", || {
            let is_agreed = |story: &Story| {
                let anchors = nodes.each_ref().map(|node| story.state(node)["anchor"].clone());
                anchors.iter().all(|it| it.is_string() && *it == anchors[0])
            };
            let running: f64 = nodes.iter().map(|node| node.metric("calls")).sum();
            (running == 3.0 && stories.iter().all(is_agreed)).then_some(())
        });
        for story in &mut stories {
            if is_restarted {
                story.mirrors[node] = Mirror::new(&nodes[node], story.id);
            }
            story.check(&nodes, voice, is_restarted && story.talker == node);
            story.mirrors = nodes.iter().map(|node| Mirror::new(node, story.id)).collect();
        }
    }
    println!("{counts:?}");
}
