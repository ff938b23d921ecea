//! The read-only site: the status page, the metrics and the health route.

use alloc::rc::Rc;
use alloc::string::String;
use core::cell::{Cell, RefCell};

use cairn_services::http::{Exchange, Response};

use super::http::Site;
use crate::System;
use crate::text::{join, printable};
use crate::watch::history::{self, History};
use crate::watch::{self, Report, metrics, page, settings};

/// Past this much in answers that their readers have yet to take, no more are made.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// Even if markup did slip into the page, it could run nothing and fetch nothing.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'";

pub const SITE: Site =
    Site { setting: settings::HTTP, has_path: |path| ["/", "/metrics", "/health"].contains(&path), serve };

#[derive(Default)]
struct State {
    history: RefCell<History>,
    unsent_bytes: Cell<usize>,
}

/// Records the throughput, while there is a page to show it on.
pub fn start(system: &Rc<System>) {
    let (system, state) = (system.clone(), system.state::<State>());
    system.runtime.clone().detach(async move {
        loop {
            settings::once(&system, |system| system.manager.setting(settings::HTTP)).await;
            while system.manager.setting(settings::HTTP).is_some() {
                state.history.borrow_mut().sample(&system.manager.volumes(), system.runtime.now());
                system.runtime.sleep(history::INTERVAL).await;
            }
            state.history.take();
        }
    });
}

fn response(status: u16, content_type: &str) -> Response {
    Response::new(status)
        .header("Content-Type", content_type)
        .header("Cache-Control", "no-store")
        .header("X-Content-Type-Options", "nosniff")
        .header("Content-Security-Policy", POLICY)
}

fn serve(system: &Rc<System>, exchange: Exchange) {
    const TEXT: &str = "text/plain; charset=utf-8";
    let state = system.state::<State>();
    let (response, body): (_, String) = match exchange.request.path() {
        _ if !["GET", "HEAD"].contains(&exchange.request.method.as_str()) => {
            (response(405, TEXT).header("Allow", "GET, HEAD"), "these pages are read-only\n".into())
        }
        "/health" => match watch::problems(system).as_slice() {
            [] => (response(200, TEXT), "ok\n".into()),
            problems => (
                response(503, TEXT),
                join(problems.iter().map(|problem| printable(&problem.text) + "\n"), ""),
            ),
        },
        _ if state.unsent_bytes.get() > MAX_UNSENT_BYTES => {
            (response(503, TEXT).header("Retry-After", 5), "too many readers are slow; try again\n".into())
        }
        "/metrics" => (response(200, metrics::CONTENT_TYPE), metrics::render(&Report::gather(system))),
        _ => {
            let page = page::render(system, &Report::gather(system), &state.history.borrow());
            (response(200, "text/html; charset=utf-8"), page)
        }
    };
    let held = body.capacity();
    state.unsent_bytes.update(|bytes| bytes + held);
    exchange.start(response, Some(body.len() as u64));
    exchange.body.write(body, move |_| state.unsent_bytes.update(|bytes| bytes - held));
    exchange.body.finish();
}
