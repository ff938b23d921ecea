//! The four copies: of an object or a group, within a store or between two.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use core::cell::RefCell;
use core::net::{Ipv4Addr, SocketAddrV4};

use cairn_capability::{Actions, Token};
use cairn_engine::Task;
use cairn_net::NetError;
use cairn_objects::{Address, Error};
use cairn_services::http::{self, Client, Request, Response};

use super::stream::{Outgoing, read_up_to};
use super::{Call, Handled, PREFIX, Problem, State, access, bad_request, parameters, parse_path};

/// As much of the other appliance's answer as is passed on.
const MAX_ANSWER_BYTES: usize = 512;

/// Takes `http://ADDRESS[:PORT]/objects/STORE[/GROUP]`. Gives the address, and the path rebuilt from
/// its parts, so that a client can make the appliance ask for nothing but an import.
fn parse_destination(url: &str) -> Result<(SocketAddrV4, String), Problem> {
    let parse = || {
        let url = url.strip_prefix("http://")?;
        let (host, path) = url.split_at(url.find(PREFIX)?);
        let peer = host
            .parse()
            .or_else(|_| host.parse().map(|ip: Ipv4Addr| SocketAddrV4::new(ip, http::PORT)))
            .ok()?;
        let (store, parent, verb) = parse_path(path).ok()?;
        let is_name = store.starts_with(|c: char| c != '.')
            && store.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        let group = if parent == Address::STORE { String::new() } else { format!("/{}", parent.group) };
        (is_name && verb.is_empty() && !parent.is_object())
            .then(|| (peer, format!("{PREFIX}{store}{group}/import")))
    };
    parse().ok_or_else(|| {
        bad_request("`to` must be http://ADDRESS[:PORT]/objects/STORE, with /GROUP for an object")
    })
}

impl Call<'_> {
    /// What it takes to see all of an object or a group.
    fn reading_all(&self) -> Actions {
        let actions = Actions::READ | Actions::READ_ATTRIBUTES;
        if self.address.is_group() { actions | Actions::LIST } else { actions }
    }

    pub(super) async fn copy(&self) -> Handled {
        let (id, mut changes) =
            (self.parameters.parsed("id", parameters::id)?, self.parameters.attributes()?);
        self.begin(self.reading_all()).await?;
        let mut result = self.store.attributes(self.address).await?;
        result.0.extend(changes.0.clone());
        access::admit(&self.grant, self.address.parent(), id, &mut result)?;
        // The copy keeps the version of its source, which this capability has just matched.
        changes.0.remove(&cairn_objects::attributes::CAPABILITY_VERSION);
        self.created(self.store.copy(self.address, id, &changes).await?).await
    }

    pub(super) async fn export(&self) -> Handled {
        self.begin(self.reading_all()).await?;
        let frozen = self.store.frozen(self.address).await?;
        self.exchange.start(Response::new(200).header("Content-Type", "application/octet-stream"), None);
        self.store.export(&frozen, self.address.id(), &mut self.outgoing()).await?;
        self.exchange.body.finish();
        Ok(())
    }

    pub(super) async fn import(&self) -> Handled {
        let keeps_id = self.parameters.bytes("id") == Some(b"same");
        let id = if keeps_id { None } else { self.parameters.parsed("id", parameters::id)? };
        let mut attributes = self.parameters.attributes()?;
        self.parameters.refuse_unused()?;
        access::admit(&self.grant, self.address, id, &mut attributes)?;
        self.require(Actions::WRITE)?;
        // Say so now, not after a long transfer.
        if let Some(taken) = id.map(|id| self.address.member(id))
            && self.store.info(taken).await.is_ok()
        {
            return Err(Error::Exists(taken).into());
        }
        let (draft, old_id) = self.store.import(self.address, &mut self.incoming().await).await?;
        self.verify().await?;
        self.created(draft.add_to(self.address, id.or(keeps_id.then_some(old_id)), &attributes).await?).await
    }

    /// Exports straight to another appliance's import.
    pub(super) async fn push(&self) -> Handled {
        let destination = self.parameters.parsed("to", parse_destination)?;
        let (peer, path) = destination.map_or_else(|| parse_destination(""), Ok)?;
        let mut query = match self.parameters.bytes("id") {
            Some(b"same") => String::from("id=same"),
            _ => {
                self.parameters.parsed("id", parameters::id)?.map(|id| format!("id={id}")).unwrap_or_default()
            }
        };
        for (key, value) in self.parameters.attributes()?.0 {
            query += &format!("&attr.{key}=");
            query.extend(value.iter().map(|byte| format!("%{byte:02x}")));
        }
        self.begin(self.reading_all() | Actions::PUSH).await?;
        let token = self.exchange.request.headers.get("cairn-target-capability");
        let token = token.filter(|token| Token::parse(token).is_ok());
        let token = token
            .ok_or_else(|| bad_request("send a token of the other store's as `Cairn-Target-Capability`"))?;
        let request = Request::new("POST", peer, &format!("{path}?{query}"));
        self.send_to(peer, request.header("Authorization", format_args!("Bearer {token}"))).await
    }

    fn connect(&self, peer: SocketAddrV4, call: http::Call) -> Result<(), NetError> {
        let (state, mut network) = (self.system.state::<State>(), self.system.network.borrow_mut());
        let (client, id) = state.client.get_or_init(|| {
            let client = Rc::new(RefCell::new(Client::default()));
            (client.clone(), network.add_server(client).expect("a client takes no port"))
        });
        let connection = network.connect(*id, peer, self.system.runtime.now())?;
        client.borrow_mut().begin(connection, call);
        Ok(())
    }

    async fn send_to(&self, peer: SocketAddrV4, request: Request) -> Handled {
        let failed = |cause: &dyn core::fmt::Display| Problem::new(502, format_args!("{peer}: {cause}"));
        let (runtime, frozen) = (self.store.runtime(), self.store.frozen(self.address).await?);
        let (promise, answered) = Task::pending(runtime);
        let (call, body) = http::Call::new(request, None, move |answer| promise.fulfil(answer));
        self.connect(peer, call).map_err(|cause| failed(&cause))?;
        match self.store.export(&frozen, self.address.id(), &mut Outgoing { runtime, body: &body }).await {
            Ok(()) => body.finish(),
            // The answer says why.
            Err(Error::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
        let answer = answered.await.map_err(|cause| failed(&cause))?;
        let text = read_up_to(runtime, &body, MAX_ANSWER_BYTES).await.unwrap_or_default();
        if answer.status != 201 {
            let text = String::from_utf8_lossy(&text);
            return Err(failed(&format_args!("{} {}", answer.status, crate::text::printable(text.trim()))));
        }
        let response = Response::new(201).header("Content-Type", "application/json");
        self.exchange.respond(response.header("X-Content-Type-Options", "nosniff"), text);
        Ok(())
    }
}
