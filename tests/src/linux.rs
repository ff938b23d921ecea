//! A running Linux guest, driven through a shell on its serial port.

use std::ops::{Deref, DerefMut};

use crate::Machine;

/// Under emulation these features make Linux much slower (it would copy with `rep movsb`, for one),
/// so a fair peer goes without them.
pub const FAIR_CPU: &str = "max,-erms,-smap,-smep,-la57,-pku,-pks";
pub(crate) const COMMAND_LINE: &str = "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off cryptomgr.notests no_timer_check init_on_alloc=0";
/// Both are also in `guest_init.sh`.
const END_OF_SCRIPT: &str = "@@run";
const STATUS: &str = "@@status ";

/// Busybox, with the programs and modules that `guest.rs` lists. Its NICs are up, without addresses.
pub struct Linux(Machine);

impl Linux {
    #[track_caller]
    pub(crate) fn at_shell(mut machine: Machine) -> Self {
        machine.read_until("@@ready\n");
        Self(machine)
    }

    /// Starts a script under `sh -e`. No line may be over 4000 bytes.
    pub fn start(&mut self, script: &str) {
        self.send(format!("{script}\n{END_OF_SCRIPT}\n"));
    }

    /// Waits for the script. Gives all that it printed, as `Err` if it failed.
    #[track_caller]
    pub fn finish(&mut self) -> Result<String, String> {
        let said = self.read_until_line("the end of a script", |line| line.contains(STATUS));
        let (output, status) = said.rsplit_once(STATUS).expect("the line was found");
        if status.trim() == "0" { Ok(output.into()) } else { Err(output.into()) }
    }

    #[track_caller]
    pub fn try_sh(&mut self, script: &str) -> Result<String, String> {
        self.start(script);
        self.finish()
    }

    /// Runs a script that must succeed. `await COMMAND` in it retries a command until that succeeds.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        self.try_sh(script).expect(script)
    }
}

impl Deref for Linux {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.0
    }
}

impl DerefMut for Linux {
    fn deref_mut(&mut self) -> &mut Machine {
        &mut self.0
    }
}
