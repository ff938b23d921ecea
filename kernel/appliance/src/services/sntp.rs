//! Sets the wall clock from a time server.

use alloc::rc::Rc;
use core::cell::Cell;
use core::time::Duration;

use cairn_services::sntp::{Client, Problem, Sample};

use super::plug::Plug;
use crate::System;
use crate::events::Severity;
use crate::text::Date;
use crate::watch::settings;

/// A smaller correction is routine, and is not logged.
const NOTABLE_STEP: Duration = Duration::from_secs(2);

/// How the latest request to the present server went.
#[derive(Default)]
pub struct Latest(pub Cell<Option<Result<Sample, Problem>>>);

pub fn start(system: &Rc<System>) {
    let (system, mut seed) = (system.clone(), [0; 32]);
    system.fill_random(&mut seed);
    let plug = Plug::udp(&system, Client::new(seed), |client| &mut client.bell);
    let (client, latest) = (plug.protocol.clone(), system.state::<Latest>());
    settings::follow(
        &system,
        |system| settings::server(system, settings::SNTP),
        move |server| {
            client.borrow_mut().set_server(server);
            latest.0.set(None);
        },
    );
    system.runtime.clone().detach(async move {
        loop {
            let outcome = plug.next(Client::take_outcome).await;
            let before = system.state::<Latest>().0.replace(Some(outcome));
            match outcome {
                Ok(sample) => {
                    let time = Duration::from_micros(sample.time.0) + (system.runtime.now() - sample.at);
                    let stepped = system.wall_clock().is_none_or(|old| old.abs_diff(time) >= NOTABLE_STEP);
                    system.set_wall_clock(time);
                    if stepped || !matches!(before, Some(Ok(_))) {
                        system.log(
                            Severity::Info,
                            format_args!("the time server set the clock to {} UTC", Date(time.as_secs())),
                        );
                    }
                }
                // One lost datagram after a good answer is no news.
                Err(Problem::NoAnswer) if matches!(before, Some(Ok(_))) => {
                    system.state::<Latest>().0.set(None)
                }
                Err(problem) if before != Some(outcome) => system.log(Severity::Warning, problem),
                Err(_) => {}
            }
        }
    });
}
