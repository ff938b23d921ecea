//! The status page, the metrics, SNMP, syslog and SNTP, against the tools that people use.

use std::fs;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use cairn_host::Run;
use cairn_tests::{
    Cairn, HTTP_PORT, Lab, MIB, Nic, PATIENCE, Page, Vm, WirePort, host, pattern, try_host, wait_for,
};

const MIB_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/CAIRN-MIB.txt");
const CAIRN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const MARKUP: &str = "<img src=x>\"&\\";

/// A program out of a package that is not installed, because installing it would start a server.
fn unpacked(package: &str, program: &str) -> PathBuf {
    let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(package);
    if !kept.exists() {
        let work = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let script = format!("apt-get download {package} && dpkg-deb --extract *.deb tree");
        Command::new("sh").current_dir(&work).args(["-c", &script]).read().unwrap();
        fs::rename(work.path().join("tree").join(program), &kept).unwrap();
    }
    kept
}

fn url(cairn: &Cairn, path: &str) -> String {
    format!("http://127.0.0.1:{}{path}", cairn.port(HTTP_PORT))
}

/// The status and the body, or `None` if the connection is refused.
fn fetch(cairn: &Cairn, method: &str, path: &str) -> Option<(u16, String)> {
    let arguments = ["--silent", "--noproxy", "*", "--request", method, "--write-out", "%{http_code}"];
    let mut body = try_host("curl", &[&arguments[..], &[&url(cairn, path)]].concat()).ok()?;
    Some((body.split_off(body.len() - 3).parse().unwrap(), body))
}

/// What the browser makes of the page. It is kept from reaching anything but loopback.
fn browse(cairn: &Cairn, lab: &Lab, action: &[&str]) -> String {
    let profile = format!("--user-data-dir={}", lab.path("chromium").display());
    let mut flags = "--headless --disable-gpu --no-proxy-server --disable-background-networking".to_string();
    // SAFETY: the call has no arguments and cannot fail.
    if unsafe { libc::geteuid() } == 0 {
        flags += " --no-sandbox";
    }
    let offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
    let url = url(cairn, "/");
    host("chromium", &[&flags.split(' ').collect::<Vec<_>>(), action, &[offline, &profile, &url]].concat())
}

#[test]
fn the_page_the_metrics_and_the_health_route_follow_a_failure() {
    let lab = Lab::new();
    let mut disks = lab.disks(3, 48 * MIB);
    disks.push(cairn_tests::Disk::new(MARKUP, lab.disk("odd", 48 * MIB).path));
    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.run("volume create v raid5 d0 d1 d2");
    cairn.run("export add v nbd");
    let mut nbd = cairn.nbd("v");
    nbd.write(0, &pattern(1, 0, MIB as usize)).unwrap();
    assert_eq!(fetch(&cairn, "GET", "/"), None, "it is off until enabled");
    cairn.run("http enable allow=192.0.2.0/24");
    assert_eq!(fetch(&cairn, "GET", "/"), None, "the host is not on the list");
    cairn.run("http enable allow=192.0.2.0/24,10.0.2.2");
    assert_eq!(fetch(&cairn, "GET", "/health"), Some((200, "ok\n".into())));
    assert_eq!(
        [("POST", "/"), ("GET", "/other")].map(|(method, path)| fetch(&cairn, method, path).unwrap().0),
        [405, 404]
    );

    cairn.run("disk fail d1");
    let (status, problems) = fetch(&cairn, "GET", "/health").unwrap();
    assert!(status == 503 && problems.contains("degraded"), "{problems}");
    let manual = Page::read("monitoring.md");
    let probe = manual.block("curl").trim().replace("http://192.168.1.10", &url(&cairn, ""));
    assert!(host("env", &["no_proxy=*", "sh", "-c", &format!("! {probe}")]).contains("degraded"));

    let (_, metrics) = fetch(&cairn, "GET", "/metrics").unwrap();
    fs::write(lab.path("metrics"), &metrics).unwrap();
    let mut promtool = Command::new(unpacked("prometheus", "usr/bin/promtool"));
    let verdict = promtool
        .args(["check", "metrics"])
        .stdin(fs::File::open(lab.path("metrics")).unwrap())
        .output()
        .unwrap();
    assert!(verdict.status.success(), "{verdict:?}");
    fs::write(lab.path("prometheus.yml"), manual.block("scrape_configs")).unwrap();
    Command::new(promtool.get_program())
        .args(["check", "config"])
        .arg(lab.path("prometheus.yml"))
        .read()
        .unwrap();
    for line in [
        "cairn_healthy 0\n",
        "cairn_volume_state{volume=\"v\",state=\"degraded\"} 1\n",
        "cairn_volume_written_bytes_total{volume=\"v\"} 1048576\n",
        "cairn_clients{protocol=\"nbd\"} 1\n",
        r#"serial="<img src=x>\"&\\""#,
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }

    let page = browse(&cairn, &lab, &["--dump-dom"]);
    for shown in
        [r#""state warn">degraded<"#, r#""state bad">failed<"#, "&lt;img src=x&gt;\"&amp;\\", "<td>nbd</td>"]
    {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
    assert!(!page.contains("<img") && !page.contains("<script"));

    drop(cairn);
    let mut cairn = Vm::new().disks(&disks).boot();
    wait_for("the page, whose setting was saved", || fetch(&cairn, "GET", "/"));
    cairn.run("http disable");
    assert_eq!(fetch(&cairn, "GET", "/"), None);
}

/// The machine 192.0.2.2, at the far end of a wire. It knows ARP and UDP.
struct Neighbour(WirePort);

impl Neighbour {
    const MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
    const ADDRESS: [u8; 4] = [192, 0, 2, 2];
    const HEADERS: usize = 42;

    /// The next frame for this port whose payload is `wanted`.
    fn receive(&self, port: u16, wanted: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        self.receive_within(PATIENCE, port, wanted).expect("a datagram")
    }

    fn receive_within(
        &self,
        patience: Duration,
        port: u16,
        wanted: impl Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        loop {
            let frame = self.0.receive(patience)?;
            if frame[12..14] == [8, 6] && frame[38..42] == Self::ADDRESS {
                let head = [&frame[6..12], &Self::MAC, &frame[12..20], &[0, 2]].concat();
                self.0.send(&[&head[..], &Self::MAC, &Self::ADDRESS, &frame[22..32]].concat());
            } else if frame[12..14] == [8, 0]
                && frame[36..38] == port.to_be_bytes()
                && wanted(&frame[Self::HEADERS..])
            {
                return Some(frame);
            }
        }
    }

    /// Sends a datagram from and to the SNMP port.
    fn ask_agent(&self, payload: &[u8]) {
        let [ip_len, udp_len] = [28, 8].map(|headers| (headers + payload.len() as u16).to_be_bytes());
        let mut ip =
            [&[0x45, 0][..], &ip_len, &[0, 0, 0, 0, 64, 17, 0, 0], &Self::ADDRESS, &[192, 0, 2, 1]].concat();
        let sum: u32 = ip.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        ip[10..12].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
        self.0.send(
            &[&CAIRN_MAC[..], &Self::MAC, &[8, 0], &ip, &[0, 161, 0, 161], &udp_len, &[0, 0], payload]
                .concat(),
        );
    }

    /// Runs an SNMP tool on this machine's behalf: QEMU's restricted network carries no UDP.
    fn snmp(&self, tool: &str, community: &str, patience: &str, rest: &[&str]) -> anyhow::Result<String> {
        self.relay(|agent| {
            let options = ["-v2c", "-c", community, "-t", patience, "-r0", "-m", MIB_FILE, "-Os", agent];
            try_host(tool, &[&options, rest].concat())
        })
    }

    /// Gives `tool` an address on loopback that stands for the agent.
    fn relay(&self, tool: impl FnOnce(&str) -> anyhow::Result<String> + Send) -> anyhow::Result<String> {
        const TURN: Duration = Duration::from_millis(1);
        let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
        relay.set_read_timeout(Some(TURN)).unwrap();
        let agent = relay.local_addr().unwrap().to_string();
        std::thread::scope(|scope| {
            let (tool, mut request, mut asker) = (scope.spawn(|| tool(&agent)), [0; 1500], None);
            while !tool.is_finished() {
                if let Ok((len, from)) = relay.recv_from(&mut request) {
                    asker = Some(from);
                    self.ask_agent(&request[..len]);
                }
                if let Some((frame, asker)) = self.receive_within(TURN, 161, |_| true).zip(asker) {
                    relay.send_to(&frame[Self::HEADERS..], asker).unwrap();
                }
            }
            tool.join().unwrap()
        })
    }

    /// Sends a frame back. Swapping the ends leaves the IP checksum right, and UDP's may be zero.
    fn reflect(&self, mut frame: Vec<u8>) {
        [0..12, 26..34, 34..38].into_iter().for_each(|both| frame[both.clone()].rotate_left(both.len() / 2));
        frame[40..42].fill(0);
        self.0.send(&frame);
    }
}

fn contains(bytes: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(bytes).contains(text)
}

/// What net-snmp's receiver prints for a trap.
fn decode_trap(lab: &Lab, datagram: &[u8]) -> String {
    let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let log = lab.path("traps");
    let mut receiver = Command::new("timeout")
        .arg(PATIENCE.as_secs().to_string())
        .arg(unpacked("snmptrapd", "usr/sbin/snmptrapd"))
        .args(["-f", "-n", "-C", "-X", "--authCommunity=log watchword", "-m", MIB_FILE, "-Lf"])
        .args([log.display().to_string(), format!("udp:{address}")])
        .env("SNMP_PERSISTENT_DIR", lab.path("snmp"))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let logged = |text| fs::read_to_string(&log).ok().filter(|log| log.contains(text));
    wait_for("the receiver", || logged("NET-SNMP version"));
    sender.send_to(datagram, address).unwrap();
    let printed = wait_for("the trap", || logged("cairnEventText"));
    host("kill", &[&receiver.id().to_string()]);
    receiver.wait().unwrap();
    printed
}

#[test]
fn a_failure_reaches_snmp_and_syslog_stamped_by_a_clock_that_sntp_set() {
    let lab = Lab::new();
    let (near, far) = lab.wire("lan");
    let neighbour = Neighbour(far.open());
    let mut cairn =
        Vm::new().nic(Nic::wire(&near).mac("02:00:00:00:00:01")).disks(&lab.disks(2, 48 * MIB)).boot();
    cairn.run("net set eth0 ip=192.0.2.1/24");
    cairn.run("volume create v raid1 d0 d1");

    cairn.run("sntp enable 192.0.2.2");
    let mut frame = neighbour.receive(123, |_| true);
    let packet = &mut frame[Neighbour::HEADERS..];
    packet.copy_within(40..48, 24);
    // The first second of 2031.
    packet[32..48].copy_from_slice(&(4_133_980_800u64 << 32).to_be_bytes().repeat(2));
    packet[..2].copy_from_slice(&[0x24, 2]);
    neighbour.reflect(frame);
    cairn.await_event("2031-01-01");

    cairn.run("snmp enable watchword allow=192.0.2.2 trap=192.0.2.2");
    let walk = neighbour.snmp("snmpwalk", "watchword", "30", &["CAIRN-MIB::cairn"]).unwrap();
    for line in [
        "cairnHealthy.0 = INTEGER: true(1)",
        "cairnVolumeState.1 = INTEGER: online(1)",
        "cairnDiskSerial.2 = STRING: \"d1\"",
    ] {
        assert!(walk.contains(line), "{line} is not in {walk}");
    }
    assert!(
        walk.lines().all(|line| line.split('.').count() == 2 && !line.contains("Wrong Type")),
        "the MIB has it all: {walk}"
    );
    let bulk = neighbour.snmp("snmpbulkwalk", "watchword", "30", &["-Cr100", "CAIRN-MIB::cairn"]).unwrap();
    let names =
        |walk: &str| walk.lines().map(|line| line.split(' ').next().unwrap().to_string()).collect::<Vec<_>>();
    assert_eq!(names(&bulk), names(&walk));
    let example = Page::read("monitoring.md").block("snmpwalk").replace("./CAIRN-MIB.txt", MIB_FILE);
    let said = neighbour.relay(|agent| try_host("sh", &["-c", &example.replace("192.168.1.10", agent)]));
    assert!(said.unwrap().contains("cairnHealthy.0"));
    assert!(neighbour.snmp("snmpget", "public", "0.5", &["cairnHealthy.0"]).is_err());
    let refusal = neighbour.snmp("snmpset", "watchword", "30", &["1.3.6.1.2.1.1.5.0", "s", "x"]).unwrap_err();
    assert!(format!("{refusal:#}").contains("noAccess"), "{refusal:#}");

    cairn.run("disk fail d1");
    let trap =
        decode_trap(&lab, &neighbour.receive(162, |trap| contains(trap, "degraded"))[Neighbour::HEADERS..]);
    assert!(trap.contains("CAIRN-MIB::cairnAlert") || trap.contains("CAIRN-MIB::cairnWarning"), "{trap}");
    assert!(
        neighbour
            .snmp("snmpget", "watchword", "30", &["cairnVolumeState.1"])
            .unwrap()
            .contains("degraded(2)")
    );

    cairn.run("syslog enable 192.0.2.2:5514");
    let message = neighbour.receive(5514, |message| contains(message, "degraded"));
    assert!(contains(&message, ">1 2031-01-01T00:0"), "{}", String::from_utf8_lossy(&message));
}
