use cairn_block::{Allow, Chap, Protocol};
use cairn_iscsi::{Fault, LOGIN_TIMEOUT, MAX_CONNECTIONS, Refusal};
use cairn_scsi::Command;
use cairn_stream::TcpServer;
use md5::{Digest, Md5};

use crate::rig::{NAMES, NO_TAG, OPEN, Pdu, Rig};

const SECRET: &str = "initiator-secret";
const MUTUAL_SECRET: &str = "the-targets-secret";

fn with_chap(mutual: Option<&str>) -> Rig {
    let chap = |user: &str, secret: &str| Chap { user: user.into(), secret: secret.into() };
    let (chap, mutual_chap) = (Some(chap("me", SECRET)), mutual.map(|secret| chap("cairn", secret)));
    Rig::with(|export| export.protocol = Protocol::Iscsi { chap, mutual_chap, initiators: Vec::new() })
}

fn respond(id: u8, secret: &str, challenge: &str) -> String {
    let bytes =
        (2..challenge.len()).step_by(2).map(|at| u8::from_str_radix(&challenge[at..at + 2], 16).unwrap());
    let digest = Md5::digest([vec![id], secret.into(), bytes.collect()].concat());
    digest.iter().fold("0x".into(), |text, byte| format!("{text}{byte:02x}"))
}

/// Goes through CHAP, adding the keys that `extra` makes from the target's challenge.
fn authenticate(rig: &mut Rig, user: &str, secret: &str, extra: impl Fn(&str) -> String) -> (usize, Pdu) {
    let link = rig.connect();
    let reply = rig.ask(link, Pdu::login(0x81, &format!("{NAMES} AuthMethod=None,CHAP")));
    assert_eq!((reply.value("AuthMethod").as_str(), reply.header[1]), ("CHAP", 0), "no transit yet");
    let reply = rig.ask(link, Pdu::login(0x00, "CHAP_A=8,5"));
    let challenge = reply.value("CHAP_C");
    let response = respond(reply.value("CHAP_I").parse().unwrap(), secret, &challenge);
    (link, rig.ask(link, Pdu::login(0x83, &format!("CHAP_N={user} CHAP_R={response} {}", extra(&challenge)))))
}

#[test]
fn keys_are_negotiated_by_their_own_rules() {
    let mut rig = Rig::new();
    let link = rig.connect();
    let offer = "HeaderDigest=Other,None,CRC32C DataDigest=Other MaxBurstLength=16776192 FirstBurstLength=0x40000 \
        InitialR2T=No ImmediateData=Maybe MaxConnections=8 ErrorRecoveryLevel=2 DataPDUInOrder=No X-odd=1";
    assert_eq!(
        rig.ask(link, Pdu::login(0x87, &format!("{NAMES} {offer}"))).text(),
        "TargetPortalGroupTag=1 HeaderDigest=None DataDigest=Reject MaxBurstLength=1048576 FirstBurstLength=65536 \
        InitialR2T=No ImmediateData=Reject MaxConnections=1 ErrorRecoveryLevel=0 DataPDUInOrder=Yes \
        X-odd=NotUnderstood MaxRecvDataSegmentLength=262144"
    );
}

#[test]
fn chap_admits_only_the_right_user_and_secret() {
    let mut rig = with_chap(None);
    for (user, secret, status) in [("me", "another-secret", 0x201), ("you", SECRET, 0x201), ("me", SECRET, 0)]
    {
        let (link, reply) = authenticate(&mut rig, user, secret, |_| String::new());
        assert_eq!((reply.login_status(), rig.links[link].is_open), (status, status == 0));
    }
    assert_eq!(rig.run(2, Command::TestUnitReady, &[]), Ok(vec![]));
    assert_eq!(rig.target.take_incident().unwrap().fault, Fault::Refused(Refusal::WrongSecret));
}

#[test]
fn chap_cannot_be_skipped() {
    let mut rig = with_chap(None);
    for (flags, keys) in [(0x87, ""), (0x83, ""), (0x83, "AuthMethod=None"), (0x87, "AuthMethod=CHAP")] {
        let link = rig.connect();
        assert_eq!(rig.ask(link, Pdu::login(flags, &format!("{NAMES} {keys}"))).login_status(), 0x201);
    }
    for impatient in
        [Pdu::login(0x83, ""), Pdu::login(0x87, ""), Pdu::login(0x83, "CHAP_R=0x"), Pdu::read(1, 0, 1)]
    {
        let link = rig.connect();
        rig.ask(link, Pdu::login(0x83, &format!("{NAMES} AuthMethod=CHAP")));
        rig.send(link, impatient);
    }
    assert!(rig.links.iter().all(|link| !link.is_open));

    // Nor by starting as a discovery session, which needs no secret.
    let link = rig.connect();
    rig.ask(link, Pdu::login(0x81, "InitiatorName=iqn.a SessionType=Discovery AuthMethod=None"));
    rig.ask(link, Pdu::login(0x87, &format!("{NAMES} SessionType=Normal")));
    rig.send(link, Pdu::read(1, 0, 1));
    assert!(!rig.links[link].is_open && rig.requests().is_empty());
}

#[test]
fn mutual_chap_proves_the_target_and_resists_reflection() {
    let mut rig = with_chap(Some(MUTUAL_SECRET));
    let (_, reply) = authenticate(&mut rig, "me", SECRET, |_| "CHAP_I=9 CHAP_C=0bAQIDBA==".into());
    assert_eq!(reply.text(), format!("CHAP_N=cairn CHAP_R={}", respond(9, MUTUAL_SECRET, "0x01020304")));
    let (_, reply) = authenticate(&mut rig, "me", SECRET, |ours| format!("CHAP_I=9 CHAP_C={ours}"));
    assert_eq!((reply.login_status(), reply.data.len()), (0x200, 0));
    for mutual in [None, Some(SECRET)] {
        let (_, reply) =
            authenticate(&mut with_chap(mutual), "me", SECRET, |_| "CHAP_I=9 CHAP_C=0x0102".into());
        assert_eq!((reply.login_status(), reply.data.len()), (0x201, 0));
    }
}

#[test]
fn discovery_lists_what_the_initiator_may_use_over_several_pdus() {
    let mut rig = Rig::new();
    let mut exports: Vec<_> = (0..30).map(|index| rig.volume.export(&format!("v{index}"), OPEN)).collect();
    exports[3].allow = vec![Allow::Prefix { address: [192, 0, 2, 8].into(), bits: 29 }];
    exports[4].protocol = Protocol::Iscsi { chap: None, mutual_chap: None, initiators: vec!["iqn.b".into()] };
    exports[5].protocol = Protocol::Nbd;
    rig.target.set_exports(&exports);
    let link = rig.connect();
    rig.ask(link, Pdu::login(0x87, "InitiatorName=iqn.a SessionType=Discovery MaxRecvDataSegmentLength=512"));
    let mut reply = rig.ask(link, Pdu::new(0x04, 0x80, 1).with(20, NO_TAG).carrying(b"SendTargets=All\0"));
    let mut text = reply.data.clone();
    while reply.header[1] == 0x40 {
        reply = rig.ask(link, Pdu::new(0x04, 0x80, 1).with(20, reply.get(20)));
        assert!(reply.data.len() <= 512);
        text.extend(&reply.data);
    }
    let entry =
        |index| format!("TargetName=iqn.2026-12.local.cairn:v{index}\0TargetAddress=192.0.2.1:3260,1\0");
    assert_eq!(String::from_utf8(text).unwrap(), (0..3).chain(6..30).map(entry).collect::<String>());

    for (name, status) in [("v3", 0x202), ("v4", 0x202), ("v5", 0x203), ("V6", 0)] {
        let (link, keys) =
            (rig.connect(), format!("InitiatorName=iqn.a TargetName=iqn.2026-12.local.cairn:{name}"));
        assert_eq!(rig.ask(link, Pdu::login(0x87, &keys)).login_status(), status, "{name}");
    }
    rig.target.set_exports(&exports[3..4]);
    let link = rig.connect();
    assert!(!rig.links[link].is_open, "an address that no export lists cannot even connect");
}

#[test]
fn bad_logins_close_their_own_connection_only() {
    let mut rig = Rig::new();
    let bystander = rig.log_in("");
    let cases = [
        (Pdu::login(0x87, NAMES).with(4, 0x00ff_ffff), 0x200),
        (Pdu::login(0x87, &format!("{NAMES} {}", "k=v ".repeat(100))), 0x200),
        (Pdu::login(0x87, "no-equals-sign"), 0x200),
        (Pdu::login(0x86, NAMES), 0x200),
        (Pdu::login(0x87, "TargetName=x"), 0x207),
        (Pdu::login(0x87, NAMES).with(0, 0x4387_0101), 0x205),
        (Pdu::login(0x87, NAMES).with(12, 5), 0x20a),
    ];
    for (request, status) in cases {
        let link = rig.connect();
        assert_eq!((rig.ask(link, request).login_status(), rig.links[link].is_open), (status, false));
    }
    let link = rig.connect();
    let statuses = [(); 3].map(|()| rig.ask(link, Pdu::login(0x44, &"x".repeat(8000))).login_status());
    assert_eq!(statuses, [0, 0, 0x200]);
    assert_eq!(rig.run(bystander, Command::TestUnitReady, &[]), Ok(vec![]));
}

#[test]
fn idle_logins_are_bounded_in_number_and_time() {
    let mut rig = Rig::new();
    (0..=MAX_CONNECTIONS).for_each(|_| _ = rig.connect());
    assert_eq!(rig.links.iter().filter(|link| link.is_open).count(), MAX_CONNECTIONS);
    rig.wait(LOGIN_TIMEOUT);
    assert!(rig.links.iter().all(|link| !link.is_open));
    rig.log_in("");
}

#[test]
fn a_new_login_ends_the_old_session_before_its_writes_can_land() {
    let mut rig = Rig::new();
    let (old, other) = (rig.log_in(""), rig.log_in(""));
    let r2t = rig.ask(old, Pdu::write(1, 0, 1));
    let new = rig.connect();
    rig.ask(new, Pdu::login(0x87, NAMES).with(8, old as u32));
    rig.send(old, Pdu::data_for(&r2t, &[1; 512]));
    assert_eq!([old, other, new].map(|link| rig.links[link].is_open), [false, true, true]);
    assert!(rig.requests().is_empty());
}

#[test]
fn sessions_outlive_an_unchanged_export_only() {
    let mut rig = Rig::new();
    let (link, mut export) = (rig.log_in(""), rig.volume.export("disk", OPEN));
    rig.target.set_exports(&[rig.volume.export("other", OPEN), export.clone()]);
    assert_eq!(rig.run(link, Command::TestUnitReady, &[]), Ok(vec![]));
    export.allow = vec![Allow::Prefix { address: [10, 0, 0, 0].into(), bits: 8 }];
    rig.target.set_exports(&[export]);
    rig.settle();
    assert!(!rig.links[link].is_open);
}
