//! A temporary folder in which the `vgcs` program is run.

use std::{
    fs::File,
    net::{TcpListener, UdpSocket},
    path::{Path, PathBuf},
    process::{Child, Command},
    time::{Duration, Instant},
};

use serde_json::Value;

pub const VGCS: &str = env!("CARGO_BIN_EXE_vgcs");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Desk(tempfile::TempDir);

#[derive(Debug)]
pub struct Ran {
    pub status: i32,
    pub out: String,
    pub errors: String,
}

impl Desk {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_else(|why| panic!("{name}: {why}"))
    }

    pub fn write_wav(&self, name: &str, samples: &[i16], hz: usize) -> &Self {
        let format = hound::SampleFormat::Int;
        let spec = hound::WavSpec {
            channels: 1,
            sample_rate: hz as u32,
            bits_per_sample: 16,
            sample_format: format,
        };
        let mut writer = hound::WavWriter::create(self.path(name), spec).unwrap();
        samples.iter().for_each(|&sample| writer.write_sample(sample).unwrap());
        self
    }

    pub fn wav(&self, name: &str) -> Vec<i16> {
        hound::WavReader::open(self.path(name)).unwrap().samples().map(Result::unwrap).collect()
    }

    pub fn events(&self, name: &str) -> Vec<Value> {
        self.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = self.path(name).read_dir().into_iter().flatten();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// A shell command in this folder, with `vgcs` on the path and `$ROOT` the repository.
    pub fn shell(&self, line: &str) -> Command {
        let path = format!(
            "{}:{}",
            Path::new(VGCS).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("bash");
        command
            .args(["-o", "pipefail", "-c", line])
            .current_dir(self.0.path())
            .env("PATH", path)
            .env("ROOT", ROOT);
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        let output = self.shell(line).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            status: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            errors: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Ran {
        let ran = self.run(line);
        assert!(ran.status == 0, "`{line}` gave {}:\n{}\n{}", ran.status, ran.out, ran.errors);
        ran
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process(self.shell(&format!("exec {line}")).spawn().unwrap())
    }
}

/// A child that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        super::pipe(&format!("kill -{name} {}", self.0.id()), &[]);
    }

    pub fn wait(&mut self) -> Option<i32> {
        eventually("the process ends", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Polls until `check` gives something. The limit only keeps a broken test from hanging.
#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(30), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The first of four ports for another program to bind, which no other test is given. They lie above
/// the bridge's RTP ports and below those that the kernel hands out, so they stay free meanwhile.
pub fn free_port() -> u16 {
    let reserve = |port: &u16| {
        let lock =
            File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("port-{port}")));
        let lock = lock.unwrap();
        let is_free = |port| {
            UdpSocket::bind(("127.0.0.1", port)).is_ok()
                && TcpListener::bind(("127.0.0.1", port)).is_ok()
        };
        // The lock is held until the test program ends.
        (lock.try_lock().is_ok() && (*port..port + 4).all(is_free))
            .then(|| std::mem::forget(lock))
            .is_some()
    };
    (30_200..32_700).step_by(4).find(reserve).expect("a port is free")
}

/// Events as "event who reason".
pub fn brief(events: &[Value]) -> Vec<String> {
    let line = |event: &Value| {
        ["event", "who", "reason"]
            .map(|key| event[key].as_str())
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
    };
    events.iter().map(line).collect()
}

/// A scenario in which `driver` plays `file` to `guard` from the start.
pub fn playing(file: &str, hz: usize) -> String {
    format!(
        r#"call = {{ rate = {hz} }}
participant = [{{ name = "driver", role = "subscriber" }}, {{ name = "guard", role = "listener" }}]
step = [{{ at = 0, who = "driver", do = "uplink-request" }}, {{ at = 0.1, who = "driver", do = "play", file = "{file}" }}]
"#
    )
}

/// Runs the test again in new user, network and mount namespaces, so that it has every port to itself
/// and touches no real network. Gives true there, and false here once it has passed.
pub fn is_isolated(test: &str) -> bool {
    const INSIDE: &str = "VGCS_TEST_IN_NAMESPACE";
    if std::env::var_os(INSIDE).is_some() {
        super::pipe("ip link set lo up", &[]);
        return true;
    }
    let program = std::env::current_exe().unwrap();
    let ran = Desk::new().ok(&format!(
        "{INSIDE}=1 no_proxy='*' PATH=$PATH:/usr/sbin unshare -rnm '{}' --exact --include-ignored --nocapture {test}",
        program.display()
    ));
    assert!(ran.out.contains("1 passed"), "{ran:?}");
    print!("{}", ran.out);
    false
}

/// The code blocks of one language on a page of the docs.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{ROOT}/docs/{page}.md")).unwrap();
    let fence = format!("```{language}\n");
    text.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}
