//! Each codec both ways against ffmpeg or sox, in a call that mixes it with L16.

use serde_json::json;

use crate::{
    support::{desk::*, phone::*, *},
    with_call,
};

fn both_ways_with_ffmpeg(codec: &str, encode: &str, rtpmap: &str, least: f64) {
    let (server, said) = (with_call(json!({ "rate": 16_000 })), speech("hts1a", 8000));
    let (desk, [sending, receiving]) = (&server.desk, [free_port(), free_port()]);
    let rtp = |port| json!({ "remote": format!("127.0.0.1:{port}"), "codec": codec, "payload_type": 100, "octet_align": true });
    let control = server.phone("7", json!({ "name": "control", "role": "dispatcher" }));
    let bridge =
        server.join("7", json!({ "name": "driver", "role": "subscriber", "rtp": rtp(sending) }));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    desk.write_wav("in.wav", &said, 8000).ok("sox in.wav -C 7 -t amr-nb in.amr");
    desk.ok(&format!("ffmpeg -v error -re {encode} -payload_type 100 -f rtp 'rtp://{bridge}?localrtpport={sending}'"));
    let inward =
        best_likeness(&said, &Phone::samples(&[control.packets(), control.next(25)].concat()));

    control.say(&said);
    server.join("7", json!({ "name": "guard", "role": "listener", "rtp": rtp(receiving) }));
    let sdp = format!(
        "v=0\nc=IN IP4 127.0.0.1\nm=audio {receiving} RTP/AVP 100\na=rtpmap:100 {rtpmap}\na=fmtp:100 octet-align=1\n"
    );
    desk.write("in.sdp", sdp).ok(
        "ffmpeg -v error -protocol_whitelist file,rtp,udp -i in.sdp -t 3.5 -ar 8000 -ac 1 out.wav",
    );
    let outward = best_likeness(&said, &desk.wav("out.wav"));
    println!("{codec}: {inward:.3} in, {outward:.3} out");
    assert!(inward > least && outward > least);
}

#[test]
fn pcma() {
    both_ways_with_ffmpeg("pcma", "-i in.wav -c:a pcm_alaw -packetsize 172", "PCMA/8000", 0.98);
}

#[test]
fn pcmu_in_ffmpegs_own_long_packets() {
    both_ways_with_ffmpeg("pcmu", "-i in.wav -c:a pcm_mulaw", "PCMU/8000", 0.98);
}

#[test]
fn l16() {
    both_ways_with_ffmpeg("l16", "-i in.wav -ar 16000 -c:a pcm_s16be", "L16/16000", 0.96);
}

#[test]
fn g722() {
    both_ways_with_ffmpeg("g722", "-i in.wav -ar 16000 -c:a g722", "G722/8000", 0.96);
}

#[test]
fn opus() {
    both_ways_with_ffmpeg("opus", "-i in.wav -ar 48000 -ac 2 -c:a libopus", "opus/48000/2", 0.85);
}

#[test]
fn amr_octet_aligned() {
    both_ways_with_ffmpeg("amr", "-i in.amr -c:a copy -max_delay 60000", "AMR/8000", 0.7);
}

#[test]
fn gsm_with_sox() {
    let (server, said) = (with_call(json!({})), speech("hts1a", 8000));
    let (control, mobile) = (
        server.phone("7", json!({ "name": "control", "role": "dispatcher" })),
        Phone::new("127.0.0.1"),
    );
    let bridge = server.join("7", json!({ "name": "mobile", "role": "dispatcher", "rtp": { "remote": mobile.address(), "codec": "gsm" } }));
    let mobile = mobile.connect(bridge);
    mobile.send_payloads(
        3,
        pipe(&format!("sox -D {} - -t gsm -", raw(8000)), &to_bytes(&said))
            .chunks(33)
            .map(<[u8]>::to_vec)
            .collect(),
    );
    control.say(&said);
    let frames: Vec<_> = mobile.next(175).iter().flat_map(|packet| packet[12..].to_vec()).collect();
    let outward =
        best_likeness(&said, &from_bytes(&pipe(&format!("sox -t gsm - {} -", raw(8000)), &frames)));
    let inward = best_likeness(&through_gsm(&said), &Phone::samples(&control.packets()));
    assert!(inward > 0.999 && outward > 0.9, "{inward} in, {outward} out");
}

#[test]
fn a_scenarios_codec_is_the_same_code_and_its_network_is_seeded() {
    let (desk, said) = (Desk::new(), scaled(&speech("hts1a", 8000), 0.8));
    let render = |fields: &str| {
        desk.write(
            "s.toml",
            playing("a.wav", 8000).replace("\"subscriber\"", &format!("'subscriber', {fields}")),
        )
        .ok("vgcs render s.toml");
        desk.wav("out/s/guard.wav")
    };
    desk.write_wav("a.wav", &said, 8000);
    assert!(
        render("codec = 'gsm'")[800..][..said.len()]
            == through_gsm(&[silence(8000, 100), said.clone()].concat())[800..]
    );
    let lossy = |seed| {
        render(&format!("codec = 'pcma', loss_percent = 10, jitter = '40ms', seed = {seed}"))
    };
    assert!(lossy(1) == lossy(1) && lossy(1) != lossy(2) && best_likeness(&said, &lossy(1)) > 0.5);
    let whole = |fields| alignment(&said, &render(fields), 2400).1;
    assert!(whole("codec = 'pcma'") > 0.999 && whole("codec = 'pcma', loss_percent = 10") < 0.999);
}

/// ffmpeg and baresip pack AMR octet-aligned only. So sox's frames are laid out here, as text, the
/// way that RFC 4867, 4.3.5.1 draws it: no mode request, one entry for 12.2 kbit/s, 244 bits, padding.
#[test]
fn amr_bandwidth_efficient_with_sox() {
    let bits = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:08b}")).collect::<String>();
    let bytes = |bits: String| {
        (0..bits.len())
            .step_by(8)
            .map(|at| u8::from_str_radix(&bits[at..at + 8], 2).unwrap())
            .collect::<Vec<_>>()
    };
    let (head, magic) = ("1111001111", b"#!AMR\n");
    let decoded =
        |file: &[u8]| from_bytes(&pipe(&format!("sox -t amr-nb - {} -", raw(8000)), file));

    let (server, said) = (with_call(json!({})), sine(300.0, 0.3, 8000, 2000));
    let (control, mobile) = (
        server.phone("7", json!({ "name": "control", "role": "dispatcher" })),
        Phone::new("127.0.0.1"),
    );
    let rtp = json!({ "remote": mobile.address(), "codec": "amr" });
    let mobile = mobile
        .connect(server.join("7", json!({ "name": "mobile", "role": "dispatcher", "rtp": rtp })));
    let file = pipe(&format!("sox -D {} - -C 7 -t amr-nb -", raw(8000)), &to_bytes(&said));
    let speech_frames = file[magic.len()..].chunks_exact(32).take_while(|frame| frame[0] == 0x3c);
    mobile.send_payloads(
        97,
        speech_frames
            .map(|frame| bytes(format!("{head}{}00", &bits(&frame[1..])[..244])))
            .collect(),
    );
    control.hum(700.0).hears(&[300.0], &[700.0]);

    let mut file = magic.to_vec();
    for packet in mobile.next(50) {
        file.extend(bytes(format!(
            "00111100{}0000",
            &bits(&packet[12..]).strip_prefix(head).unwrap()[..244]
        )));
    }
    assert!(tone_db(&decoded(&file)[4000..7200], 700.0, 8000) > -17.0);
}

#[test]
fn an_amr_leg_gets_the_mode_that_it_asks_for_and_the_others_keep_theirs() {
    let server = with_call(json!({}));
    let control = server.phone("7", json!({ "name": "control", "role": "dispatcher" }));
    control.hum(400.0);
    let [near, far] = ["near", "far"].map(|name| {
        let phone = Phone::new("127.0.0.1");
        let rtp = json!({ "remote": phone.address(), "codec": "amr", "octet_align": true });
        phone.connect(server.join("7", json!({ "name": name, "role": "listener", "rtp": rtp })))
    });
    let mode = |packet: &Vec<u8>| packet[13] >> 3;
    for (request, wanted) in [(2u8, 2), (0, 0), (15, 7)] {
        far.send_payloads(97, vec![vec![request << 4, 0x7c]]);
        eventually("the mode follows", || (mode(&far.next(1)[0]) == wanted).then_some(()));
        let frames: Vec<_> = far.next(15).iter().flat_map(|packet| packet[13..].to_vec()).collect();
        let heard =
            pipe(&format!("sox -t amr-nb - {} -", raw(8000)), &[b"#!AMR\n", &frames[..]].concat());
        assert!(tone_db(&from_bytes(&heard)[1600..], 400.0, 8000) > -25.0, "mode {wanted}");
        assert!(near.packets().iter().all(|packet| mode(packet) == 7));
    }
}
