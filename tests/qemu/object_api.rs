//! The object stores' HTTP API, driven by curl.

use std::io::{Read, Write};
use std::net::TcpStream;

use cairn_tests::{Cairn, HTTP_PORT, Json, Lab, MIB, Nic, PATIENCE, Vm, host, pattern, try_host, wait_for};

const MANUAL: &str = include_str!("../../docs/object-api.md");

struct Client<'a> {
    lab: &'a Lab,
    pool: String,
    token: String,
}

impl<'a> Client<'a> {
    /// Follows the manual's first steps.
    fn set_up(cairn: &mut Cairn, lab: &'a Lab, disk: &str) -> Self {
        cairn.run(&format!("volume create pool concat {disk}"));
        let steps = MANUAL.lines().filter_map(|line| line.strip_prefix("cairn> "));
        let token = steps.fold(String::new(), |_, line| cairn.run(line)).trim().to_owned();
        let pool = format!("http://127.0.0.1:{}/objects/pool", cairn.port(HTTP_PORT));
        wait_for("the API", || try_host("curl", &["-s", "--noproxy", "*", "-m", "2", &pool]).ok());
        Self { lab, pool, token }
    }

    fn with(&self, token: &str) -> Self {
        Self { lab: self.lab, pool: self.pool.clone(), token: token.trim().into() }
    }

    /// `request` is a method and a path below the store. Gives the status and the body.
    fn send(&self, request: &str, body: &[u8], headers: &[&str]) -> (u16, Vec<u8>) {
        let (method, path) = request.split_once(' ').unwrap();
        let [sent, received] = ["sent", "received"].map(|name| self.lab.path(name).display().to_string());
        std::fs::write(&sent, body).unwrap();
        std::fs::write(&received, "").unwrap();
        let (url, authorization) =
            (format!("{}{path}", self.pool), format!("Authorization: Bearer {}", self.token));
        let mut arguments =
            vec!["-sS", "--noproxy", "*", "-X", method, "-o", &received, "-w", "%{http_code}", &url];
        arguments.extend(headers.iter().chain([&&*authorization]).flat_map(|header| ["-H", header]));
        arguments.extend(["-T", &sent].into_iter().filter(|_| !body.is_empty()));
        (host("curl", &arguments).parse().unwrap(), std::fs::read(received).unwrap())
    }

    #[track_caller]
    fn expect(&self, request: &str, body: &[u8], status: u16, words: &str) {
        let (got, answer) = self.send(request, body, &[]);
        let answer = String::from_utf8_lossy(&answer);
        assert!(got == status && answer.contains(words), "{request}: {got} {answer:.300}");
    }

    #[track_caller]
    fn get(&self, path: &str) -> Vec<u8> {
        let (status, body) = self.send(&format!("GET {path}"), &[], &[]);
        assert_eq!(status, 200, "{path}: {}", String::from_utf8_lossy(&body));
        body
    }

    #[track_caller]
    fn members(&self, path: &str) -> Json {
        jzon::parse(str::from_utf8(&self.get(path)).unwrap()).unwrap()["members"].take()
    }
}

fn run_the_tour(client: &Client<'_>) {
    let tour = MANUAL.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let folder = client.lab.path("").display().to_string();
    let script = format!(
        "set -e\ncd '{folder}'\nexport no_proxy='*'\nPOOL={}\nTOKEN={}\n{tour}",
        client.pool, client.token
    );
    let said = host("bash", &["-o", "pipefail", "-c", &script]);
    let mut rest = &said[..];
    for expected in tour.lines().filter_map(|line| line.strip_prefix("#> ")) {
        rest = rest.split_once(expected).unwrap_or_else(|| panic!("no {expected} in:\n{said}")).1;
    }
}

fn check_capabilities(cairn: &mut Cairn, admin: &Client<'_>) {
    let minted = |cairn: &mut Cairn, what: &str| admin.with(&cairn.run(&format!("capability mint {what}")));
    let (brief, reader) = (minted(cairn, "pool/1 read expires=1s"), minted(cairn, "pool/1 read"));
    reader.expect("GET /1/2", &[], 200, "hell");
    reader.expect("GET /1/99", &[], 404, "no object 99");
    for request in ["GET /2/1", "GET /2/99", "GET /99/1"] {
        reader.expect(request, &[], 403, "another group");
    }
    let changes = [
        "PUT /1/2",
        "PUT /1/2?offset=0",
        "PUT /1/99",
        "POST /1/2/append",
        "POST /1/2/clear?offset=0",
        "DELETE /1/2",
    ];
    let others = [
        "POST /1",
        "GET /1",
        "GET /1/2/attributes",
        "PUT /1/2/attributes",
        "POST /1/2/copy",
        "GET /1/export",
    ];
    let grave = ["POST /1/import", "PUT /1/keys/group-a", "POST /1/revoke", "DELETE /1?force"];
    for request in [&changes[..], &others, &grave].concat() {
        reader.expect(request, &[], 403, "does not allow");
    }
    admin.with("").expect("GET /1", &[], 401, "Authorization");
    let mut altered = reader.token.clone();
    altered.replace_range(9..10, "f");
    admin.with(&altered).expect("GET /1/2", &[], 401, "signature is wrong");
    wait_for("the token to expire", || (brief.send("GET /1/2", &[], &[]).0 != 200).then_some(()));
    brief.expect("GET /1/2", &[], 401, "expired");

    let (one, owner) = (minted(cairn, "pool/1/2 all"), minted(cairn, "pool/1 all where=256.1 value=done"));
    for client in [&one, &owner] {
        client.expect("GET /1/2", &[], 200, "hell");
        ["GET /1/1", "GET /1", "POST /1"]
            .iter()
            .for_each(|request| client.expect(request, &[], 403, "selector"));
    }
    owner.expect("POST /1?id=20&attr.256.1=done", &[], 201, "20");
    minted(cairn, "pool/1 write-attr").expect(
        "PUT /1/2/attributes?attr.3.1=",
        &[],
        403,
        "does not allow revoke",
    );

    // Keys never leave as attributes, and cannot be set as attributes.
    let key = cairn.run("capability key pool/1 group-a").trim().to_owned();
    let as_hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    assert!(!String::from_utf8(admin.get("/1/attributes")).unwrap().contains(&key));
    assert!(!as_hex(admin.get("/1/export")).contains(&key));
    admin.expect("PUT /1/attributes?attr.255.4=x", &[], 400, "cannot be set");
    assert_ne!(cairn.run("capability key pool/2 group-a").trim(), key);
    admin.expect("POST /1/copy?id=3", &[], 201, "");
    assert_ne!(cairn.run("capability key pool/3 group-a").trim(), key);

    let by_b = minted(cairn, "pool/1 all key=group-b");
    by_b.expect("PUT /1/keys/group-master", &[b'1'; 64], 403, "above it");
    admin.expect("PUT /keys/drive-master", &[b'1'; 64], 403, "above it");
    by_b.expect("PUT /1/keys/group-a", &[b'1'; 64], 204, "");
    reader.expect("GET /1/2", &[], 401, "signature is wrong");
    by_b.expect("GET /1/10", &[], 401, "revoked");
    minted(cairn, "pool/1/10 read").expect("GET /1/10", &[], 200, "");
    cairn.run("capability revoke pool/3");
    ["GET /3", "GET /3/1", "POST /3"].iter().for_each(|request| admin.expect(request, &[], 401, "revoked"));
    by_b.expect("POST /1/revoke", &[], 200, "");
    by_b.expect("GET /1/2", &[], 401, "revoked");

    // A body that comes after a revocation changes nothing.
    for path in ["2/keys/group-a", "2/1?offset=0"] {
        let token = minted(cairn, "pool/2 all").token;
        let mut stream = TcpStream::connect(("127.0.0.1", cairn.port(HTTP_PORT))).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!("PUT /objects/pool/{path} HTTP/1.1\r\nAuthorization: Bearer {token}\r\n");
        write!(stream, "{head}Host: cairn\r\nExpect: 100-continue\r\nContent-Length: 64\r\n\r\n").unwrap();
        let (mut go_on, mut status) = ([0; 25], [0; 12]);
        stream.read_exact(&mut go_on).unwrap();
        cairn.run("capability revoke pool/2");
        stream.write_all(&[b'2'; 64]).unwrap();
        stream.read_exact(&mut status).unwrap();
        assert_eq!((&go_on[..12], &status), (&b"HTTP/1.1 100"[..], b"HTTP/1.1 401"), "{path}");
    }
}

fn check_bad_input(cairn: &mut Cairn, client: &Client<'_>) {
    client.expect("POST ?id=5", &[], 201, "");
    let data = pattern(1, 0, 700_000);
    client.expect("PUT /5/1", &data, 201, "");
    let before = client.members("/5");

    let range =
        |offset: u64, len: u64| [&b"D"[..], &offset.to_be_bytes(), &len.to_be_bytes(), b"abcd"].concat();
    let object = |ranges: &[Vec<u8>]| [&[0; 12][..], &ranges.concat(), b"E"].concat();
    client.expect("POST /5/import", &object(&[range(2, 4), range(0, 4)]), 400, "overlap");
    client.expect("POST /5/import", &object(&[range(0, 400)]), 400, "ends too soon");
    client.expect("POST /5/import", &object(&[range(u64::MAX, 4)]), 413, "longer than");
    client.expect("POST /5/import", &[0xff; 40], 413, "attributes");
    client.expect("POST /5?id=1", &[], 409, "exists");
    client.expect("DELETE /5", &[], 409, "not empty");
    client.expect("DELETE /5/1?scrubb", &[], 400, "scrubb");
    client.expect("DELETE /5/1?session=1", &[], 400, "session");
    client.expect("DELETE /5/0", &[], 400, "not an id");
    client.expect("PUT /5/1?offset=18446744073709551615", b"x", 413, "longer than");
    client.expect("GET /5/1?offset=18446744073709551615&length=9", &[], 413, "longer than");
    client.expect("PUT /5/1/attributes", &[0; 200_000], 413, "limited");
    assert_eq!(client.send("DELETE /5/1", &[], &[&format!("X: {}", "x".repeat(9000))]).0, 431);
    assert_eq!(client.send("GET /5/1", &[], &["Range: bytes=700000-"]).0, 416);
    assert_eq!(client.send("PUT /5/1", b"too long", &["Content-Range: bytes 0-2/*"]).0, 400);
    cairn.run("volume stop pool");
    client.expect("GET /5/1", &[], 503, "stopped");
    cairn.run("volume start pool");
    cairn.run("object attach pool/5/1 thin");
    for request in
        ["DELETE /5/1", "DELETE /5?force", "POST /clear-all", "POST /5/1/clear?offset=0", "PUT /5/1"]
    {
        client.expect(request, &[], 409, "object detach thin");
    }
    cairn.run("object detach thin");

    let mut stream = TcpStream::connect(("127.0.0.1", cairn.port(HTTP_PORT))).unwrap();
    let head = format!(
        "PUT /objects/pool/5/1?offset=9 HTTP/1.1\r\nHost: cairn\r\nAuthorization: Bearer {}\r\n",
        client.token
    );
    stream.write_all(&[head.as_bytes(), b"Content-Length: 900000\r\n\r\n", &[1; 600_000]].concat()).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    _ = stream.read_to_end(&mut Vec::new());
    assert!(client.get("/5/1") == data && client.members("/5") == before);

    // The store has 32 MiB.
    client.expect("PUT /5/2", &vec![1; 33 * MIB as usize], 507, "no space");
    assert_eq!(client.members("/5"), before);
}

fn check_long_writes(client: &Client<'_>) {
    let mut expected = client.get("/5/1");
    let tail = [pattern(2, 0, 300_000), vec![0; 600_001]].concat();
    client.expect("POST /5/1/append", &tail, 200, "700000");
    expected.extend(tail);
    assert_eq!(client.send("PUT /5/1", &[0; 300_000], &["Content-Range: bytes 7-300006/*"]).0, 204);
    expected[7..300_007].fill(0);
    assert!(client.get("/5/1") == expected);
    assert!(
        client.send("GET /5/1", &[], &["Range: bytes=299999-900000"])
            == (206, expected[299_999..=900_000].to_vec())
    );
    client.expect("PUT /5/1", b"short", 204, "");
    assert_eq!(client.get("/5/1"), b"short");

    let serial = b"\0\0\0\x01\x01\x00\0\x07\0\x02hi";
    client.expect("PUT /5/1/attributes", serial, 204, "");
    assert_eq!(client.send("POST /5/1/attributes", &serial[..8], &[]), (200, serial.to_vec()));
    client.expect("POST /5/1/open", &[], 204, "");
    ["true", "false"].iter().for_each(|matched| client.expect("POST /5/1/close", &[], 200, matched));
}

#[test]
fn the_manual_works_and_what_is_refused_changes_nothing() {
    let lab = Lab::new();
    let disks = lab.disks(1, 32 * MIB);
    let vm = Vm::new().disks(&disks).memory_mib(128);
    let mut cairn = vm.boot();
    let client = Client::set_up(&mut cairn, &lab, "d0");
    run_the_tour(&client);
    check_bad_input(&mut cairn, &client);
    check_long_writes(&client);
    check_capabilities(&mut cairn, &client);
    client.expect("PUT /5/3", b"last words", 201, "");
    cairn.kill();

    let mut cairn = vm.boot();
    let client =
        Client { pool: format!("http://127.0.0.1:{}/objects/pool", cairn.port(HTTP_PORT)), ..client };
    wait_for("the API", || try_host("curl", &["-s", "--noproxy", "*", "-m", "2", &client.pool]).ok());
    assert_eq!(client.get("/5/3"), b"last words");
    let new_key = format!("Cairn-Drive-Working-Key: {}", "ab".repeat(32));
    assert_eq!(client.send("POST /clear-all", &[], &[&new_key]).0, 204);
    client.expect("GET ", &[], 401, "signature is wrong");
    assert!(client.with(&cairn.run("capability mint pool list")).members("").is_empty());
    cairn.run("api disable");
    assert!(try_host("curl", &["-s", "--noproxy", "*", "-m", "2", &client.pool]).is_err());
}

#[test]
fn objects_and_groups_go_straight_from_one_appliance_to_another() {
    let lab = Lab::new();
    let (disks, wire) = (lab.disks(2, 32 * MIB), lab.wire("link"));
    let mut machines = [(&disks[0], &wire.0, 1), (&disks[1], &wire.1, 2)].map(|(disk, end, host)| {
        Vm::new()
            .disk(disk)
            .nic(Nic::user())
            .nic(Nic::wire(end))
            .append(&format!("eth1.ip=10.9.0.{host}/24"))
            .boot()
    });
    let [source, sink] = [0, 1].map(|i| Client::set_up(&mut machines[i], &lab, &format!("d{i}")));
    let data = pattern(1, 0, 600_000);
    source.expect("POST ?id=4", &[], 201, "");
    source.expect("POST /4?id=9&length=100G&attr.256.1=image", &[], 201, "");
    source.expect("PUT /4/9?offset=50G", &data, 204, "");

    let push = |path: &str, to: &str, token: &str| {
        let header = format!("Cairn-Target-Capability: {}", token.trim());
        let (status, answer) =
            source.send(&format!("POST {path}/push?to=http://10.9.0.2/objects/{to}"), &[], &[&header]);
        (status, String::from_utf8(answer).unwrap())
    };
    let (status, answer) = push("/4", "pool", &machines[1].run("capability mint pool read"));
    assert!(status == 502 && answer.contains("403 the capability does not allow create"), "{answer}");
    assert_eq!(push("/4", "pool/clear-all", &sink.token).0, 400);
    assert_eq!(push("/4", "pool&id=same", &sink.token), (201, "{\"group\":4}\n".into()));
    assert_eq!(push("/4/9", "pool/4&id=10&attr.256.1=second%20copy", &sink.token).0, 201);

    let original = &source.members("/4")[0];
    for (copy, id, label) in [(0, 9, "image"), (1, 10, "second copy")] {
        let copy = &sink.members("/4")[copy];
        assert!(
            ["length", "allocated"].iter().all(|key| copy[*key] == original[*key]),
            "{copy} from {original}"
        );
        assert!(sink.get(&format!("/4/{id}?offset=50G&length=600000")) == data);
        sink.expect(&format!("GET /4/{id}/attributes?get=256.1"), &[], 200, label);
    }
}
