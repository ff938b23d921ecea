//! The web server, which the sites share. It refuses every connection while all of them are off.

use alloc::rc::Rc;

use cairn_services::http::{self, Exchange, Server};

use super::plug::Plug;
use crate::System;
use crate::watch::settings;

pub struct Site {
    /// The [`Setting`](settings::Setting) that switches it on, and holds its allow list.
    pub setting: &'static str,
    pub has_path: fn(&str) -> bool,
    /// Must not wait: to answer later, it detaches a task.
    pub serve: fn(&Rc<System>, Exchange),
}

/// The first that has a request's path gets the request.
#[rustfmt::skip]
static SITES: &[Site] = &[
    super::status_page::SITE,
    crate::object_api::SITE,
];

pub fn start(system: &Rc<System>) {
    let plug = Plug::tcp(system, Server::new(http::PORT), |server| &mut server.bell);
    let (system, server) = (system.clone(), plug.protocol.clone());
    let lists = |system: &System| {
        SITES.iter().filter_map(|site| settings::allow_list(system, site.setting)).collect()
    };
    settings::follow(&system, lists, move |lists| server.borrow_mut().set_access(lists));
    system.runtime.clone().detach(async move {
        loop {
            route(&system, plug.next(Server::next_request).await);
            system.runtime.yield_now().await;
        }
    });
}

fn route(system: &Rc<System>, exchange: Exchange) {
    let site = SITES.iter().find(|site| (site.has_path)(exchange.request.path()));
    match site.and_then(|site| Some((site, settings::allow_list(system, site.setting)?))) {
        Some((site, allow)) if exchange.is_from(&allow) => (site.serve)(system, exchange),
        Some(_) => exchange.respond_text(403, "your address is not on the allow list"),
        None => exchange.respond_text(404, "there is no such page"),
    }
}
