//! Enumeration. What the firmware assigned stays; what it or hot-plug left out is filled in.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::{Range, RangeInclusive};

use super::Function;
use super::bridge::{SlotRequest, WINDOW_GRAIN};
use crate::error::Error;
use crate::{PciAddress, Platform};

const DEVICES_PER_BUS: u8 = 32;
const FUNCTIONS_PER_DEVICE: u8 = 8;
/// A bridge's new window is this many times what is asked of it, to leave room for siblings.
const WINDOW_HEADROOM: [u64; 2] = [4, 1];
const SMALLEST_BAR: u64 = 4096;

pub struct Tree {
    platform: &'static dyn Platform,
    functions: BTreeMap<PciAddress, Function>,
    /// The buses behind each bridge that has been given any.
    bridges: BTreeMap<PciAddress, RangeInclusive<u8>>,
    /// The buses that hang from a host bridge. They cannot change, so only the first scan looks.
    roots: Vec<u8>,
}

impl Tree {
    pub fn new(platform: &'static dyn Platform) -> Self {
        Self { platform, functions: BTreeMap::new(), bridges: BTreeMap::new(), roots: Vec::new() }
    }

    pub fn functions(&self) -> impl Iterator<Item = &Function> {
        self.functions.values()
    }

    /// Forgets the functions that have left, and returns their addresses.
    pub fn prune(&mut self) -> Vec<PciAddress> {
        let gone: Vec<_> = self.functions().filter(|f| !f.is_present()).map(|f| f.address).collect();
        for address in &gone {
            self.functions.remove(address);
            self.bridges.remove(address);
        }
        gone
    }

    pub fn scan(&mut self) {
        if self.roots.is_empty() {
            for bus in 0..=u8::MAX {
                if !self.bridges.values().any(|buses| buses.contains(&bus)) && self.walk(bus) {
                    self.roots.push(bus);
                }
            }
        } else {
            for bus in self.roots.clone() {
                self.walk(bus);
            }
        }
        // Only now is it known which numbers are free. The deepest bridge goes first, while the
        // ranges above it can still grow.
        let mut tried = Vec::new();
        while let Some(bridge) = self.unnumbered_bridge(&tried) {
            tried.push(bridge);
            if let Some(bus) = self.number(bridge) {
                self.walk(bus);
            }
        }
    }

    /// Records the functions on `root` and behind its numbered bridges; says whether it has any.
    fn walk(&mut self, root: u8) -> bool {
        let (mut pending, mut visited, mut any) = (alloc::vec![root], [false; 256], false);
        while let Some(bus) = pending.pop() {
            if core::mem::replace(&mut visited[usize::from(bus)], true) {
                continue;
            }
            // A device on a link may answer under every device number, and must not be driven twice.
            let bridge = self.bridges_to(bus).last().and_then(|at| self.functions.get(at));
            let devices = if bridge.is_some_and(Function::leads_to_link) { 1 } else { DEVICES_PER_BUS };
            for function in functions_on(self.platform, bus, devices) {
                any = true;
                if let Some(buses) = function.is_bridge().then(|| function.buses()).flatten() {
                    pending.push(*buses.start());
                    self.bridges.insert(function.address, buses);
                }
                self.functions.entry(function.address).or_insert(function);
            }
        }
        any
    }

    fn unnumbered_bridge(&self, tried: &[PciAddress]) -> Option<PciAddress> {
        let is_new = |at: &PciAddress| !self.bridges.contains_key(at) && !tried.contains(at);
        self.functions.values().rev().find(|f| is_new(&f.address) && f.is_bridge()).map(|f| f.address)
    }

    /// The bridges that lead to `bus`, outermost first.
    fn bridges_to(&self, bus: u8) -> Vec<PciAddress> {
        self.bridges.iter().filter(|(_, buses)| buses.contains(&bus)).map(|(&at, _)| at).collect()
    }

    /// Gives `bridge` the next free bus, if the ranges above it can take that in without
    /// swallowing another's.
    fn number(&mut self, bridge: PciAddress) -> Option<u8> {
        let above = self.bridges_to(bridge.bus);
        let is_taken = |bus: u8| {
            self.roots.contains(&bus)
                || self.bridges.iter().any(|(at, buses)| !above.contains(at) && buses.contains(&bus))
        };
        let bus = (bridge.bus.checked_add(1)?..=u8::MAX).find(|&bus| !is_taken(bus))?;
        let reach = above.iter().map(|at| *self.bridges[at].end()).min().unwrap_or(u8::MAX);
        if (reach..bus).skip(1).any(is_taken) {
            return None;
        }
        self.bridges.insert(bridge, bus..=bus);
        for at in above.iter().chain([&bridge]) {
            let buses = self.bridges.get_mut(at)?;
            *buses = *buses.start()..=bus.max(*buses.end());
            self.functions.get(at)?.set_buses(buses.clone());
        }
        Some(bus)
    }

    /// Powers up the slots that have been filled, and says whether there were any. A slot whose
    /// attention button was pressed is powered down.
    pub fn serve_slots(&mut self) -> bool {
        let mut inserted = false;
        for bridge in self.bridges.keys().filter_map(|at| self.functions.get(at)) {
            if let Some(request) = bridge.take_slot_request() {
                bridge.set_slot_power(request == SlotRequest::Insert);
                inserted |= request == SlotRequest::Insert;
            }
        }
        inserted
    }

    /// Makes the registers of a function reachable. `None` if it was asleep: try again shortly.
    pub fn enable(&mut self, address: PciAddress) -> Result<Option<Function>, Error> {
        let function = self.functions.get_mut(&address).ok_or(Error::Removed)?;
        if function.wake() {
            // Waking can clear the BARs.
            function.bars = None;
            return Ok(None);
        }
        let mut missing = function.size_bars().to_vec();
        missing.retain(|bar| bar.address == 0);
        missing.sort_by_key(|bar| core::cmp::Reverse(bar.bytes));
        for bar in missing {
            let place = self.allocate(address.bus, bar.bytes.max(SMALLEST_BAR));
            let start = place.ok_or(Error::NoAddressSpace(bar.bytes))?.start;
            self.functions.entry(address).and_modify(|function| function.assign_bar(bar.index, start));
        }
        let function = &self.functions[&address];
        let above: Vec<_> =
            self.bridges_to(address.bus).iter().filter_map(|at| self.functions.get(at)).collect();
        for (bridge, below) in above.iter().zip(above.iter().skip(1).chain([&function])) {
            below.match_payload(bridge);
            bridge.enable_memory();
            bridge.enable_bus_master();
        }
        if let Some(bridge) = above.last() {
            function.keep_link_awake(bridge);
        }
        function.enable_memory();
        Ok(Some(function.clone()))
    }

    /// Finds `bytes` (a power of two) that reach `bus`, opening bridge windows on the way.
    fn allocate(&mut self, bus: u8, bytes: u64) -> Option<Range<u64>> {
        let above = self.bridges_to(bus);
        let window = match above.last() {
            None => self.platform.pci_window(),
            Some(bridge) => match self.functions.get(bridge)?.memory_window() {
                Some(window) => window,
                None => {
                    let window = WINDOW_HEADROOM.iter().find_map(|times| {
                        self.allocate(bridge.bus, bytes.max(WINDOW_GRAIN).checked_mul(*times)?)
                    })?;
                    self.functions.get(bridge)?.set_memory_window(&window);
                    window
                }
            },
        };
        let mut used = Vec::new();
        for (at, function) in &mut self.functions {
            used.extend(function.size_bars().iter().filter(|bar| bar.address != 0).map(|bar| bar.range()));
            if self.bridges.contains_key(at) && !above.contains(at) {
                used.extend([function.memory_window(), function.prefetch_window()].into_iter().flatten());
            }
        }
        // Next to what the firmware assigned is the likeliest to be routed to PCI.
        let beside = used.iter().map(|range| range.end).filter(|end| window.contains(end));
        let starts = beside.chain([window.start]).filter_map(|start| start.checked_next_multiple_of(bytes));
        starts.filter_map(|start| Some(start..start.checked_add(bytes)?)).find(|place| {
            place.end <= window.end && used.iter().all(|u| u.end <= place.start || place.end <= u.start)
        })
    }
}

fn functions_on(platform: &'static dyn Platform, bus: u8, devices: u8) -> Vec<Function> {
    let mut found = Vec::new();
    for device in 0..devices {
        let at = |function| Function::at(platform, PciAddress { bus, device, function });
        let Some(first) = at(0) else { continue };
        let functions = if first.is_multifunction() { FUNCTIONS_PER_DEVICE } else { 1 };
        found.push(first);
        found.extend((1..functions).filter_map(at));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{BAR0, BUS_NUMBERS, CLASS_BRIDGE, Machine, WINDOW};

    const CLASS_DISK: u32 = 0x01_00_00;

    fn enable_disks(tree: &mut Tree) -> Vec<Function> {
        tree.scan();
        let disks: Vec<_> =
            tree.functions().filter(|f| f.identity.class == CLASS_DISK).map(|f| f.address).collect();
        disks.into_iter().map(|address| tree.enable(address).unwrap().unwrap()).collect()
    }

    #[test]
    fn what_the_firmware_left_out_is_assigned_around_what_it_did_not() {
        let machine = Machine::new();
        let screen = machine.plug(None, 0, 0x03_00_00, 1 << 24);
        machine.set_word(screen, BAR0, WINDOW.start as u32);
        let outer = machine.plug(None, 1, CLASS_BRIDGE, 0);
        let inner = machine.plug(Some(outer), 0, CLASS_BRIDGE, 0);
        let numbered = machine.plug(None, 2, CLASS_BRIDGE, 0);
        machine.set_word(numbered, BUS_NUMBERS, 0x01_01_00);
        for (parent, device) in
            [(Some(inner), 0), (Some(inner), 1), (Some(outer), 1), (Some(numbered), 0), (None, 3)]
        {
            machine.plug(parent, device, CLASS_DISK, 1 << 14);
        }

        let mut tree = Tree::new(machine);
        let mut disks = enable_disks(&mut tree);
        assert_eq!(disks.len(), 5);
        assert_eq!(
            [outer, inner, numbered].map(|f| machine.word(f, BUS_NUMBERS)),
            [0x03_02_00, 0x03_03_02, 0x01_01_00]
        );
        let mut taken = alloc::vec![WINDOW.start..WINDOW.start + (1 << 24); 1];
        for disk in &mut disks {
            let bar = disk.size_bars()[0].range();
            assert!(WINDOW.contains(&bar.start) && bar.start % (1 << 14) == 0 && disk.is_present());
            assert!(taken.iter().all(|other| other.end <= bar.start || bar.end <= other.start));
            for (at, buses) in &tree.bridges {
                let window = tree.functions[at].memory_window().unwrap();
                assert_eq!(window.contains(&bar.start), buses.contains(&disk.address.bus));
            }
            taken.push(bar);
        }
    }

    #[test]
    fn a_device_swapped_for_its_like_counts_as_removed() {
        let machine = Machine::new();
        let disk = machine.plug(None, 4, CLASS_DISK, 1 << 12);
        let mut tree = Tree::new(machine);
        let address = enable_disks(&mut tree)[0].address;
        assert_eq!(tree.prune(), []);
        machine.set_word(disk, BAR0, 0);
        assert_eq!(tree.prune(), [address]);
    }

    #[test]
    fn both_ends_of_a_link_get_one_payload_size_and_no_power_saving() {
        const EXPRESS: usize = 0x40 / 4;
        // The port is set to 512 bytes, and the card to 128.
        for (card_limit, agreed) in [(3, 2), (1, 1)] {
            let machine = Machine::new();
            let port = machine.plug(None, 1, CLASS_BRIDGE, 0);
            let card = machine.plug(Some(port), 0, CLASS_DISK, 1 << 14);
            for (end, kind, limit, payload) in [(port, 4, 2, 2), (card, 0, card_limit, 0)] {
                let header = [(1, 1 << 20), (0x34 / 4, 0x40), (EXPRESS, kind << 20 | 0x10)];
                let settings = [(EXPRESS + 1, limit), (EXPRESS + 2, payload << 5 | 1), (EXPRESS + 4, 0x43)];
                header.into_iter().chain(settings).for_each(|(at, word)| machine.set_word(end, at, word));
            }
            enable_disks(&mut Tree::new(machine));
            for end in [port, card] {
                assert_eq!([2, 4].map(|at| machine.word(end, EXPRESS + at)), [agreed << 5 | 1, 0x40]);
            }
        }
    }

    #[test]
    fn a_bar_too_large_for_the_window_is_refused() {
        let machine = Machine::new();
        machine.plug(None, 0, CLASS_DISK, 1 << 30);
        let mut tree = Tree::new(machine);
        tree.scan();
        let address = PciAddress { bus: 0, device: 0, function: 0 };
        assert_eq!(tree.enable(address).err(), Some(Error::NoAddressSpace(1 << 30)));
    }
}
