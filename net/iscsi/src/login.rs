//! The login phase (RFC 7143, sections 6.3, 11.12 and 11.13).

use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::Protocol;
use cairn_stream::Ends;

use crate::chap::Challenge;
use crate::parameters::{MAX_SEGMENT_BYTES, Parameters, SEGMENT_KEY};
use crate::pdu::{CONTINUE, Field, Header, opcode};
use crate::target::{Context, SharedUnit, admits};
use crate::{COMMAND_WINDOW, MAX_NAME_BYTES, text};

pub const PORTAL_GROUP: u16 = 1;
const MAX_REQUESTS: u32 = 32;
const TRANSIT: u8 = 0x80;
const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the request is malformed or too long")]
    Malformed,
    #[error("the export requires CHAP, with MD5 or SHA-256")]
    ChapRequired,
    #[error("the initiator insists on authentication, which is not set up here")]
    ChapNotSet,
    #[error("the CHAP user or secret is wrong")]
    WrongSecret,
    #[error("the initiator asks for mutual CHAP, and the export has no secret of its own")]
    NoMutualSecret,
    #[error("the initiator is not on the export's lists")]
    NotListed,
    #[error("there is no such target")]
    NoSuchTarget,
    #[error("the protocol version is unknown")]
    Version,
    #[error("the initiator's or the target's name is missing")]
    MissingName,
    #[error("a session has one connection only")]
    NoSuchSession,
}

impl Refusal {
    /// The status class and detail.
    fn status(self) -> u32 {
        match self {
            Self::Malformed => 0x0200,
            Self::ChapRequired | Self::ChapNotSet | Self::WrongSecret | Self::NoMutualSecret => 0x0201,
            Self::NotListed => 0x0202,
            Self::NoSuchTarget => 0x0203,
            Self::Version => 0x0205,
            Self::MissingName => 0x0207,
            Self::NoSuchSession => 0x020a,
        }
    }
}

/// Who is logging in, and to what.
#[derive(Clone)]
pub struct Identity {
    pub ends: Ends,
    /// Empty until the first request has been read.
    pub initiator: String,
    pub isid: u64,
    /// `None` for discovery.
    pub unit: Option<SharedUnit>,
}

enum Security {
    Unstarted,
    AwaitingAlgorithm,
    AwaitingResponse(Challenge),
    Passed,
}

pub struct Login {
    pub parameters: Parameters,
    pub stat_sn: u32,
    pub cmd_sn: u32,
    pub is_complete: bool,
    security: Security,
    stage: u8,
    requests: u32,
    declared: bool,
    text: Vec<u8>,
}

impl Login {
    pub fn new() -> Self {
        Self {
            parameters: Parameters::default(),
            stat_sn: 0,
            cmd_sn: 0,
            is_complete: false,
            security: Security::Unstarted,
            stage: SECURITY,
            requests: 0,
            declared: false,
            text: Vec::new(),
        }
    }

    pub fn refuse(&mut self, request: &Header, refusal: Refusal) -> Header {
        self.response(request, 0, 0).with(Field::LOGIN_STATUS, refusal.status() << 16)
    }

    fn response(&mut self, request: &Header, flags: u8, tsih: u16) -> Header {
        let stat_sn = self.stat_sn;
        self.stat_sn = stat_sn.wrapping_add(1);
        Header::new(opcode::LOGIN_RESPONSE, flags, request.task_tag())
            .with_session_id(request.session_id().0, tsih)
            .with(Field::STAT_SN, stat_sn)
            .with(Field::EXP_CMD_SN, self.cmd_sn)
            .with(Field::MAX_CMD_SN, self.cmd_sn.wrapping_add(COMMAND_WINDOW - 1))
    }

    pub fn handle(
        &mut self,
        request: &Header,
        data: &[u8],
        identity: &mut Identity,
        context: &mut Context,
    ) -> Result<(Header, Vec<u8>), Refusal> {
        let (stage, next) = self.check_header(request, identity)?;
        if self.text.len() + data.len() > text::MAX_TEXT_BYTES {
            return Err(Refusal::Malformed);
        }
        self.text.extend(data);
        let mut reply = Vec::new();
        if request.has(CONTINUE) {
            return Ok((self.response(request, stage << 2, 0), reply));
        }
        let text = core::mem::take(&mut self.text);
        let pairs = text::parse(&text).ok_or(Refusal::Malformed)?;
        identify(&pairs, identity, context, &mut reply)?;
        let authenticated = self.authenticate(&pairs, identity, context, &mut reply)?;
        for (key, value) in pairs {
            if !key.starts_with("CHAP_")
                && !["InitiatorName", "TargetName", "SessionType", "AuthMethod"].contains(&key)
            {
                self.parameters.negotiate(key, value, &mut reply);
            }
        }
        if stage == OPERATIONAL && !core::mem::replace(&mut self.declared, true) {
            text::push(&mut reply, SEGMENT_KEY, MAX_SEGMENT_BYTES);
        }
        let Some(next) = next.filter(|_| authenticated) else {
            return Ok((self.response(request, stage << 2, 0), reply));
        };
        (self.stage, self.is_complete) = (next, next == FULL_FEATURE);
        let tsih = if self.is_complete { context.new_session_handle() } else { 0 };
        Ok((self.response(request, TRANSIT | stage << 2 | next, tsih), reply))
    }

    /// The current stage, and the one that the initiator is ready to go on to.
    fn check_header(
        &mut self,
        request: &Header,
        identity: &mut Identity,
    ) -> Result<(u8, Option<u8>), Refusal> {
        let (stage, next) = (request.flags() >> 2 & 3, request.has(TRANSIT).then_some(request.flags() & 3));
        let (isid, tsih) = request.session_id();
        if self.requests == 0 {
            (self.stage, self.stat_sn, identity.isid) = (stage, request.get(Field::EXP_STAT_SN), isid);
        }
        self.requests += 1;
        self.cmd_sn = request.get(Field::CMD_SN);
        let onward = matches!(
            (stage, next),
            (SECURITY, Some(OPERATIONAL)) | (..=OPERATIONAL, None | Some(FULL_FEATURE))
        );
        let consistent =
            stage == self.stage && isid == identity.isid && !(request.has(CONTINUE) && next.is_some());
        if request.lowest_version() != 0 {
            Err(Refusal::Version)
        } else if !onward || !consistent || self.requests > MAX_REQUESTS {
            Err(Refusal::Malformed)
        } else if tsih != 0 {
            Err(Refusal::NoSuchSession)
        } else {
            Ok((stage, next))
        }
    }

    /// Takes the next step, and says whether the initiator may now leave the security stage.
    fn authenticate(
        &mut self,
        pairs: &[(&str, &str)],
        identity: &Identity,
        context: &mut Context,
        reply: &mut Vec<u8>,
    ) -> Result<bool, Refusal> {
        let unit = identity.unit.as_ref().map(|unit| unit.borrow());
        let secrets = match unit.as_ref().map(|unit| &unit.export().protocol) {
            Some(Protocol::Iscsi { chap: Some(chap), mutual_chap, .. }) => Some((chap, mutual_chap.as_ref())),
            _ => None,
        };
        let methods = text::find(pairs, "AuthMethod");
        let offers =
            |method| methods.is_some_and(|methods| methods.split(',').any(|offered| offered == method));
        self.security = match (&self.security, secrets) {
            (Security::Passed, _) => Security::Passed,
            (_, None) if methods.is_none() => return Ok(true),
            (_, None) if offers("None") => {
                text::push(reply, "AuthMethod", "None");
                Security::Passed
            }
            (_, None) => return Err(Refusal::ChapNotSet),
            (Security::Unstarted, _) if offers("CHAP") && self.stage == SECURITY => {
                text::push(reply, "AuthMethod", "CHAP");
                Security::AwaitingAlgorithm
            }
            (Security::Unstarted, _) => return Err(Refusal::ChapRequired),
            (Security::AwaitingAlgorithm, _) => {
                let offered = text::find(pairs, "CHAP_A").ok_or(Refusal::ChapRequired)?;
                Security::AwaitingResponse(Challenge::issue(offered, &mut context.random, reply)?)
            }
            (Security::AwaitingResponse(challenge), Some((initiator, target))) => {
                challenge.check(pairs, initiator, target, reply)?;
                Security::Passed
            }
        };
        Ok(matches!(self.security, Security::Passed))
    }
}

/// Only the first request's names count, so a login proven for one target cannot move to another.
fn identify(
    pairs: &[(&str, &str)],
    identity: &mut Identity,
    context: &Context,
    reply: &mut Vec<u8>,
) -> Result<(), Refusal> {
    if !identity.initiator.is_empty() {
        return Ok(());
    }
    let name = |key| match text::find(pairs, key) {
        None | Some("") => Err(Refusal::MissingName),
        Some(name) if name.len() > MAX_NAME_BYTES || name.contains(char::is_control) => {
            Err(Refusal::Malformed)
        }
        Some(name) => Ok(name),
    };
    identity.initiator = name("InitiatorName")?.into();
    match text::find(pairs, "SessionType") {
        Some("Discovery") => return Ok(()),
        Some("Normal") | None => {}
        Some(_) => return Err(Refusal::Malformed),
    }
    let unit = context.find_unit(name("TargetName")?).ok_or(Refusal::NoSuchTarget)?;
    if !admits(unit.borrow().export(), identity) {
        return Err(Refusal::NotListed);
    }
    identity.unit = Some(unit);
    text::push(reply, "TargetPortalGroupTag", PORTAL_GROUP);
    Ok(())
}
