//! The settings of the network services. Each is absent while its service is off, and otherwise
//! holds words of the form `key=value`.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::SocketAddrV4;

use cairn_block::Allow;
use cairn_services::snmp;

use crate::System;
use crate::commands::Outcome;
use crate::commands::export::parse_allow;
use crate::text::join;

pub const HTTP: &str = "http";
pub const SYSLOG: &str = "syslog";
pub const SNTP: &str = "sntp";
pub const SNMP: &str = "snmp";

pub struct Setting(String);

impl Setting {
    pub fn load(system: &System, name: &str) -> Option<Self> {
        system.manager.setting(name).map(Self)
    }

    /// Switches the service on. No value may hold a space.
    pub async fn save(system: &System, name: &str, options: &[(&str, Option<String>)]) -> Outcome {
        let words = options.iter().filter_map(|(key, value)| Some(format!("{key}={}", value.as_ref()?)));
        Ok(system.manager.set_setting(name, Some(&join(words, " "))).await?)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.split(' ').find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
    }

    /// `None` if a later version wrote a list that this one cannot read: the service then stays off.
    fn allow(&self) -> Option<Vec<Allow>> {
        self.get("allow").map_or(Some(Vec::new()), |list| parse_allow(list).ok())
    }

    fn address(&self, key: &str) -> Option<SocketAddrV4> {
        self.get(key)?.parse().ok()
    }
}

pub fn allow_list(system: &System, name: &str) -> Option<Vec<Allow>> {
    Setting::load(system, name)?.allow()
}

pub fn server(system: &System, name: &str) -> Option<SocketAddrV4> {
    Setting::load(system, name)?.address("server")
}

pub fn snmp_config(system: &System) -> Option<snmp::Config> {
    let setting = Setting::load(system, SNMP)?;
    let (community, allow) = (setting.get("community")?.into(), setting.allow()?);
    Some(snmp::Config { community, allow, trap_receiver: setting.address("trap") })
}

/// Calls `apply` with what `read` gives, now and whenever that changes.
pub fn follow<T: Clone + PartialEq + 'static>(
    system: &Rc<System>,
    read: fn(&System) -> T,
    mut apply: impl FnMut(T) + 'static,
) {
    let system = system.clone();
    system.runtime.clone().detach(async move {
        let (mut seen, mut applied) = (system.manager.revision(), None);
        loop {
            let current = read(&system);
            if applied.replace(current.clone()).as_ref() != Some(&current) {
                apply(current);
            }
            system.manager.changed(&mut seen).await;
        }
    });
}

/// Waits until `read` gives something.
pub async fn once<T>(system: &System, read: impl Fn(&System) -> Option<T>) -> T {
    let mut seen = system.manager.revision();
    loop {
        match read(system) {
            Some(value) => return value,
            None => system.manager.changed(&mut seen).await,
        }
    }
}
