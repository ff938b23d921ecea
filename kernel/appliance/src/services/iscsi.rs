//! Serves the iSCSI exports, and logs who was turned away.

use alloc::rc::Rc;
use core::time::Duration;

use cairn_iscsi::{Incident, Target};

use super::plug::Plug;
use crate::System;
use crate::events::Severity;

/// A stranger must not be able to push the disks' events out of the log.
const QUIET_TIME: Duration = Duration::from_secs(10);

pub fn start(system: &Rc<System>) {
    let (system, mut seed) = (system.clone(), [0; 32]);
    system.runtime.clone().detach(async move {
        // By now the hypervisor's generator, if there is one, has been stirred in.
        system.first_scan().await;
        system.fill_random(&mut seed);
        let target = Target::new(system.runtime.pools().client.clone(), seed);
        let (plug, mut last) = (Plug::tcp(&system, target, |target| &mut target.bell), None);
        loop {
            let Incident { peer, initiator, fault } = plug.next(Target::take_incident).await;
            // An initiator that is refused tries again for ever.
            if last.replace((*peer.ip(), fault)) != Some((*peer.ip(), fault)) {
                let space = if initiator.is_empty() { "" } else { " " };
                system.log(
                    Severity::Info,
                    format_args!("iSCSI client {}{space}{initiator}: {fault}", peer.ip()),
                );
                system.runtime.sleep(QUIET_TIME).await;
            }
        }
    });
}
