//! The object stores over HTTP. `docs/object-api.md` describes the routes.

pub mod access;
mod attributes;
mod copies;
mod data;
mod members;
mod parameters;
mod problem;
mod stream;

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, OnceCell, RefCell};

use cairn_capability::{Actions, Grant, Key, KeyName, Refusal, Token};
use cairn_engine::Semaphore;
use cairn_net::ServerId;
use cairn_objects::{Address, Store};
use cairn_services::http::{Client, Exchange, MAX_CONNECTIONS, Response};

use crate::System;
use crate::services::http::Site;
use crate::text::{Json, quoted};
use parameters::Parameters;
use problem::{Problem, bad_request};

pub const SETTING: &str = "api";
pub const PREFIX: &str = "/objects/";
/// Requests that may hold much memory at once. Others wait their turn.
const MAX_BULKY_REQUESTS: usize = 8;
/// A request outlives a client that hangs up, so the limit on connections does not bound them.
const MAX_REQUESTS: usize = 4 * MAX_CONNECTIONS;

pub const SITE: Site = Site { setting: SETTING, has_path: |path| path.starts_with(PREFIX), serve };

#[derive(Default)]
struct State {
    requests: Cell<usize>,
    bulky: OnceCell<Semaphore>,
    /// For pushes. It is plugged into the network on first use.
    client: OnceCell<(Rc<RefCell<Client>>, ServerId)>,
}

/// A request whose capability is genuine. Each handler checks that it is also sufficient, and does so
/// again after reading a body, which a client could hold back until its token has been revoked.
struct Call<'a> {
    system: &'a System,
    exchange: &'a Exchange,
    parameters: Parameters,
    /// The store's.
    name: &'a str,
    store: Store,
    address: Address,
    token: Token,
    /// Seconds since 1970. A token that expires during a long upload stays good for it.
    began: Option<u64>,
    grant: Grant,
}

type Handled = Result<(), Problem>;

fn serve(system: &Rc<System>, exchange: Exchange) {
    let (system, state) = (system.clone(), system.state::<State>());
    if state.requests.get() >= MAX_REQUESTS {
        return busy().send(&exchange);
    }
    state.requests.update(|count| count + 1);
    system.runtime.clone().detach(async move {
        if let Err(problem) = answer(&system, &exchange).await {
            problem.send(&exchange);
        }
        state.requests.update(|count| count - 1);
    });
}

fn busy() -> Problem {
    Problem::new(503, "too many requests are waiting; try again later")
}

async fn answer(system: &System, exchange: &Exchange) -> Handled {
    let request = &exchange.request;
    let token = Token::parse(bearer(request.headers.get("authorization"))?)?;
    let (name, address, verb) = parse_path(request.path())?;
    if !system.stores.exists(name) {
        return Err(Problem::new(404, format_args!("there is no store {}", quoted(name))));
    }
    let store = system.stores.get(name).map_err(|cause| Problem::new(503, cause))?;
    let began = system.wall_clock().map(|time| time.as_secs());
    let grant = access::verify(&store, &token, address, began).await?;
    let parameters = Parameters::of(request)?;
    Call { system, exchange, parameters, name, store, address, token, began, grant }.route(&verb).await
}

fn bearer(header: Option<&str>) -> Result<&str, Problem> {
    match header.and_then(|value| value.split_once(' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => Ok(token.trim()),
        _ => {
            Err(Problem::new(401, "send `Authorization: Bearer TOKEN`, with a token from `capability mint`"))
        }
    }
}

/// Splits `/objects/STORE[/GROUP[/OBJECT]][/VERB...]`.
fn parse_path(path: &str) -> Result<(&str, Address, Vec<&str>), Problem> {
    let path = path.strip_prefix(PREFIX).unwrap_or_default();
    let mut parts = path.strip_suffix('/').unwrap_or(path).split('/').peekable();
    let (name, mut address) = (parts.next().unwrap_or_default(), Address::STORE);
    while let Some(id) =
        parts.next_if(|part| !address.is_object() && part.starts_with(|c: char| c.is_ascii_digit()))
    {
        address = address.member(parameters::id(id)?);
    }
    Ok((name, address, parts.collect()))
}

impl Call<'_> {
    async fn route(&self, verb: &[&str]) -> Handled {
        let method = self.exchange.request.method.as_str();
        let (is_object, is_store) = (self.address.is_object(), self.address == Address::STORE);
        // Slow transfers must never hold up the commands that cut a client off.
        let is_small = method == "DELETE" || matches!(verb, ["revoke" | "open" | "close"] | ["keys", _]);
        let state = self.system.state::<State>();
        if !is_small && state.requests.get() > MAX_REQUESTS / 2 {
            return Err(busy());
        }
        let bulky = state.bulky.get_or_init(|| Semaphore::new(&self.system.runtime, MAX_BULKY_REQUESTS));
        let _turn = if is_small { None } else { Some(bulky.acquire(1).await) };
        match (method, verb) {
            ("GET" | "HEAD", []) if is_object => self.read().await,
            ("PUT", []) if is_object => self.write().await,
            ("POST", ["append"]) if is_object => self.append().await,
            ("POST", ["clear"]) if is_object => self.clear().await,
            ("POST", [hint @ ("open" | "close")]) if is_object => self.hint(*hint == "open").await,
            ("GET" | "HEAD", []) => self.list().await,
            ("POST", []) if !is_object => self.create().await,
            ("DELETE", []) if !is_store => self.delete().await,
            ("POST", ["clear-all"]) if is_store => self.clear_all().await,
            ("GET" | "HEAD", ["attributes"]) => self.show_attributes().await,
            ("POST", ["attributes"]) => self.get_attributes().await,
            ("PUT", ["attributes"]) => self.set_attributes().await,
            ("POST", ["copy"]) if !is_store => self.copy().await,
            ("GET", ["export"]) if !is_store => self.export().await,
            ("POST", ["import"]) if !is_object => self.import().await,
            ("POST", ["push"]) if !is_store => self.push().await,
            ("PUT", ["keys", name]) if !is_object => self.set_key(name.parse().map_err(bad_request)?).await,
            ("POST", ["revoke"]) => self.revoke().await,
            _ => {
                let route = quoted(&[method, " ", self.exchange.request.path()].concat());
                Err(Problem::new(404, format_args!("{route} is not a route for {}", self.address)))
            }
        }
    }

    /// Refuses parameters that the handler has not asked for, and then checks the capability.
    async fn begin(&self, needed: Actions) -> Handled {
        self.parameters.refuse_unused()?;
        self.permit(needed).await
    }

    /// Refuses a token that has been revoked, or whose key has changed, since the request began.
    async fn verify(&self) -> Handled {
        access::verify(&self.store, &self.token, self.address, self.began).await.map(drop)
    }

    async fn permit(&self, needed: Actions) -> Handled {
        self.verify().await?;
        access::judge(&self.store, &self.grant, self.address, |addressed| {
            self.grant.permits(needed, addressed)
        })
        .await
    }

    /// Checks the actions alone, for something that does not exist yet.
    fn require(&self, needed: Actions) -> Handled {
        let lacking = needed.without(self.grant.capability().actions);
        if lacking.is_empty() { Ok(()) } else { Err(Refusal::Lacks(lacking).into()) }
    }

    /// A disk must not vanish or shrink under its clients.
    fn refuse_if_attached(&self) -> Handled {
        crate::commands::refuse_if_attached(self.system, self.name, self.address)
            .map_err(|cause| Problem::new(409, cause))
    }

    /// Answers once every change so far is durable.
    async fn done(&self, response: Response, json: Json) -> Handled {
        self.store.commit().await?;
        self.send_json(response, json);
        Ok(())
    }

    async fn done_quietly(&self) -> Handled {
        self.store.commit().await?;
        self.exchange.respond(Response::new(204), "");
        Ok(())
    }

    fn send_json(&self, response: Response, json: Json) {
        self.exchange
            .respond(response.header("Content-Type", "application/json"), alloc::format!("{json}\n"));
    }

    async fn permit_key(&self, name: KeyName) -> Handled {
        if name.is_of_drive() != (self.address == Address::STORE) {
            return Err(bad_request(format_args!("{} has no {name} key", self.address)));
        }
        self.verify().await?;
        access::judge(&self.store, &self.grant, self.address, |owner| self.grant.permits_set_key(name, owner))
            .await
    }

    async fn set_key(&self, name: KeyName) -> Handled {
        self.parameters.refuse_unused()?;
        self.permit_key(name).await?;
        let body = cairn_crypt::Zeroizing::new(self.small_body(128).await?);
        let key = parse_key(core::str::from_utf8(&body).unwrap_or_default())?;
        self.permit_key(name).await?;
        self.store.set_attributes(self.address, &access::key_attribute(name, &key)).await?;
        self.done_quietly().await
    }

    async fn revoke(&self) -> Handled {
        self.begin(Actions::REVOKE).await?;
        let version = access::revoke(&self.store, self.address).await?;
        self.done(Response::new(200), crate::object! { "capability_version": version }).await
    }
}

fn parse_key(text: &str) -> Result<Key, Problem> {
    Key::from_hex(text)
        .ok_or_else(|| bad_request("a key is 64 hexadecimal digits, as from `openssl rand -hex 32`"))
}
