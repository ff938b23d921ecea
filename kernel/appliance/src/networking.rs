//! Joins the network to the manager: saved settings and exports go one way, and remote disks and
//! what clients change go the other.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_block::{Allow, Export, Instant, Mac, Nic, Protocol};
use cairn_engine::{Runtime, Signal};
use cairn_manager::{ExportSpec, ProtocolKind};
use cairn_net::{Addressing, Event, NicId, NicSettings, Remote};

use crate::commands::{Failure, Outcome};
use crate::events::Severity;
use crate::text::{join, parse_number, quoted};
use crate::{System, failure};

/// A list of addresses, with spaces between them.
const REMOTES_KEY: &str = "remotes";
pub const NIC_OPTIONS: [&str; 3] = ["ip", "gateway", "mtu"];
/// However fast AoE clients change an export, the labels are rewritten no more often than this.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);

/// What AoE clients have changed of one export, and is not saved yet.
#[derive(Default)]
struct AoeEdits {
    config: Option<Vec<u8>>,
    macs: Option<Vec<Mac>>,
}

pub struct Networking {
    /// Nothing is answered until the volumes have started, so no client is told that its export is gone.
    is_up: Cell<bool>,
    /// The manager's revision that the network last followed.
    applied: Cell<Option<u64>>,
    /// From the kernel command line: a NIC's name, an option and its value.
    overrides: RefCell<Vec<(String, String, String)>>,
    /// What each NIC was last given, or refused.
    offered: RefCell<BTreeMap<NicId, NicSettings>>,
    /// Offered beside the manager's, and never saved.
    extra_export: RefCell<Option<Export>>,
    edits: RefCell<BTreeMap<String, AoeEdits>>,
    edited: Signal,
}

impl Networking {
    pub fn new(runtime: &Runtime) -> Self {
        Self {
            is_up: Cell::new(false),
            applied: Cell::new(None),
            overrides: RefCell::default(),
            offered: RefCell::default(),
            extra_export: RefCell::default(),
            edits: RefCell::default(),
            edited: Signal::new(runtime),
        }
    }
}

/// Saves what AoE clients change.
pub fn start(system: &Rc<System>) {
    let system = system.clone();
    system.runtime.clone().detach(async move {
        let networking = &system.networking;
        loop {
            networking.edited.wait_for(|| !networking.edits.borrow().is_empty()).await;
            for (name, edits) in networking.edits.take() {
                if let Err(error) =
                    system.manager.update_export(&name, ProtocolKind::Aoe, |spec| edits.apply(spec)).await
                {
                    system.log(
                        Severity::Warning,
                        format_args!("export {name}: a client's change was not saved: {error}"),
                    );
                }
            }
            system.runtime.sleep(SAVE_INTERVAL).await;
        }
    });
}

impl AoeEdits {
    fn apply(self, spec: &mut ExportSpec) {
        if let (Protocol::Aoe { config, .. }, Some(new)) = (&mut spec.protocol, self.config) {
            *config = new;
        }
        if let Some(macs) = self.macs {
            spec.allow.retain(|entry| !matches!(entry, Allow::Mac(_)));
            spec.allow.extend(macs.into_iter().map(Allow::Mac));
        }
    }
}

/// Applies one of [`NIC_OPTIONS`].
pub fn set_option(settings: &mut NicSettings, key: &str, value: &str) -> Outcome {
    match (key, value.to_ascii_lowercase().as_str()) {
        ("ip", text) => {
            let addressing = match text {
                "dhcp" => Addressing::Dhcp,
                "none" | "off" => Addressing::None,
                _ => Addressing::Static(
                    text.parse().map_err(|error| failure!("ip={}: {error}", quoted(value)))?,
                ),
            };
            // The old gateway stays only if it is on the new network too.
            settings.gateway = settings.gateway.filter(|&gateway| match addressing {
                Addressing::Static(cidr) => cidr.contains(gateway),
                _ => false,
            });
            settings.addressing = addressing;
        }
        ("gateway", "none" | "off") => settings.gateway = None,
        ("gateway", text) => {
            let refusal = |_| failure!("{} is not an address: write one like 192.168.1.1", quoted(value));
            settings.gateway = Some(text.parse().map_err(refusal)?);
        }
        ("mtu", text) => settings.mtu = parse_number("mtu", text, 1..=u16::MAX)?,
        _ => return Err(failure!("the network's settings are ip=, gateway= and mtu=")),
    }
    Ok(())
}

pub fn addressing_text(addressing: Addressing) -> String {
    match addressing {
        Addressing::Dhcp => "dhcp".into(),
        Addressing::Static(cidr) => cidr.to_string(),
        Addressing::None => "none".into(),
    }
}

fn nic_key(nic: NicId) -> String {
    format!("net.{nic}")
}

impl System {
    /// Takes `ip=`, `gateway=` and `mtu=`, for `eth0` or with a prefix such as `eth1.`. Other words
    /// are for the kernel or the boot loader.
    pub(crate) fn read_command_line(&self, command_line: &str) {
        for word in command_line.split_whitespace().map(str::to_ascii_lowercase) {
            let Some((key, value)) = word.split_once('=') else { continue };
            let (nic, key) = key.split_once('.').unwrap_or(("eth0", key));
            if !nic.starts_with("eth") || !word.starts_with("eth") && !NIC_OPTIONS.contains(&key) {
                continue;
            }
            match set_option(&mut NicSettings::default(), key, value) {
                Ok(()) => self.networking.overrides.borrow_mut().push((nic.into(), key.into(), value.into())),
                Err(cause) => {
                    self.log(
                        Severity::Warning,
                        format_args!("{} on the command line is ignored: {cause}", quoted(&word)),
                    );
                }
            }
        }
        // An address drops a gateway that does not suit it, so addresses go first.
        self.networking.overrides.borrow_mut().sort_by_key(|(_, key, _)| key != "ip");
    }

    pub(crate) fn add_nic(&self, nic: Box<dyn Nic>) {
        let (location, added) =
            (nic.info().location, self.network.borrow_mut().add_nic(nic, self.runtime.now()));
        if let Err(error) = added {
            self.log(Severity::Warning, format_args!("the NIC at {location} is not used: {error}"));
        }
        self.networking.applied.set(None);
    }

    pub(crate) fn bring_up_network(&self) {
        self.networking.is_up.set(true);
    }

    #[inline]
    pub(crate) fn poll_network(&self, now: Instant) -> bool {
        let networking = &self.networking;
        if !networking.is_up.get() {
            return false;
        }
        let revision = Some(self.manager.revision());
        if networking.applied.replace(revision) != revision && !self.is_ending() {
            self.follow_configuration();
        }
        let mut network = self.network.borrow_mut();
        let mut worked = network.poll(now);
        while let Some(event) = network.take_event() {
            self.handle(event);
            worked = true;
        }
        while let Some(disk) = network.take_disk() {
            self.manager.add_disk(disk);
            worked = true;
        }
        worked
    }

    pub(crate) fn network_deadline(&self) -> Option<Instant> {
        self.network.borrow().deadline().filter(|_| self.networking.is_up.get())
    }

    fn handle(&self, event: Event) {
        let is_trouble = matches!(
            event,
            Event::AddressClash { .. }
                | Event::AoeClash { .. }
                | Event::RemoteDown { .. }
                | Event::RemoteFailover { .. }
        );
        self.log(
            if is_trouble { Severity::Warning } else { Severity::Info },
            event.to_string().replacen("warning: ", "", 1),
        );
        let mut edits = self.networking.edits.borrow_mut();
        match event {
            Event::AoeConfigChanged { export, config } => {
                edits.entry(export).or_default().config = Some(config)
            }
            Event::AoeMaskChanged { export, macs } => edits.entry(export).or_default().macs = Some(macs),
            _ => return,
        }
        self.networking.edited.notify();
    }

    fn follow_configuration(&self) {
        let (mut network, now) = (self.network.borrow_mut(), self.runtime.now());
        let mut exports = self.manager.exports();
        let extra = self.networking.extra_export.borrow().clone();
        exports.extend(extra.filter(|extra| exports.iter().all(|export| export.name != extra.name)));
        network.set_exports(&exports);

        for nic in network.nics() {
            let wanted = self.nic_settings(nic.id);
            if self.networking.offered.borrow_mut().insert(nic.id, wanted) != Some(wanted)
                && wanted != nic.settings
                && let Err(error) = network.configure(nic.id, wanted, now)
            {
                self.log(Severity::Warning, format_args!("{}: its settings cannot be used: {error}", nic.id));
            }
        }

        let (wanted, known) = (self.saved_remotes(), network.remotes());
        let mut failures = Vec::new();
        for status in known.iter().filter(|status| !wanted.contains(&status.remote)) {
            failures.extend(network.remove_remote(&status.remote, now).err());
        }
        for remote in wanted.into_iter().filter(|remote| known.iter().all(|status| status.remote != *remote))
        {
            failures.extend(network.add_remote(remote).err());
        }
        failures.into_iter().for_each(|error| self.log(Severity::Warning, error));
    }

    /// What is saved, under whatever the command line says.
    fn nic_settings(&self, nic: NicId) -> NicSettings {
        let (mut settings, name) = (NicSettings::default(), nic.to_string());
        let (saved, overrides) =
            (self.manager.setting(&nic_key(nic)).unwrap_or_default(), self.networking.overrides.borrow());
        let given =
            overrides.iter().filter(|(other, ..)| *other == name).map(|(_, key, value)| (&**key, &**value));
        for (key, value) in saved.split_whitespace().filter_map(|word| word.split_once('=')).chain(given) {
            // A later version may have saved an option that this one does not know.
            _ = set_option(&mut settings, key, value);
        }
        settings
    }

    /// Saves and applies them. Returns whether the command line will override them at the next boot.
    pub(crate) async fn set_nic(&self, nic: NicId, settings: NicSettings) -> Result<bool, Failure> {
        self.network.borrow().check_settings(nic, &settings)?;
        let gateway = settings.gateway.map_or("none".into(), |gateway| gateway.to_string());
        let text =
            format!("ip={} gateway={gateway} mtu={}", addressing_text(settings.addressing), settings.mtu);
        self.manager.set_setting(&nic_key(nic), Some(&text)).await?;
        let name = nic.to_string();
        let overridden =
            self.networking.overrides.borrow_mut().extract_if(.., |(other, ..)| *other == name).count();
        self.networking.offered.borrow_mut().remove(&nic);
        self.follow_configuration();
        Ok(overridden > 0)
    }

    pub(crate) fn saved_remotes(&self) -> Vec<Remote> {
        let text = self.manager.setting(REMOTES_KEY).unwrap_or_default();
        text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
    }

    pub(crate) async fn save_remotes(&self, remotes: &[Remote]) -> Outcome {
        let text = Some(join(remotes, " ")).filter(|text| !text.is_empty());
        self.manager.set_setting(REMOTES_KEY, text.as_deref()).await?;
        self.follow_configuration();
        Ok(())
    }

    pub(crate) fn set_extra_export(&self, export: Option<Export>) {
        self.networking.extra_export.replace(export);
        self.follow_configuration();
    }
}
