//! What the two ends of a link must agree on (PCI Express 4.0, section 7.5.3).

use super::Function;

pub const CAPABILITY_EXPRESS: u8 = 0x10;
const PORT_TYPE: u32 = 0xf << 20;
const ROOT_PORT: u32 = 4 << 20;
const DOWNSTREAM_PORT: u32 = 6 << 20;
const DEVICE_CAPABILITIES: u8 = 0x04;
const DEVICE_CONTROL: u8 = 0x08;
const LINK_CONTROL: u8 = 0x10;
const PAYLOAD: u16 = 0b111;
const PAYLOAD_SHIFT: u32 = 5;
const LINK_POWER_SAVING: u16 = 0b11;

impl Function {
    fn express(&self) -> Option<u8> {
        self.capabilities(CAPABILITY_EXPRESS).find(|at| at.checked_add(LINK_CONTROL).is_some())
    }

    fn port_type(&self) -> Option<u32> {
        self.express().map(|at| self.read32(at) & PORT_TYPE)
    }

    /// Whether a PCI Express link, with room for one device, is behind the bridge.
    pub(super) fn leads_to_link(&self) -> bool {
        matches!(self.port_type(), Some(ROOT_PORT | DOWNSTREAM_PORT))
    }

    /// The status half is written as zeros, which leaves its write-one-to-clear bits alone.
    fn modify_control(&self, offset: u8, clear: u16, set: u16) {
        let old = self.read16(offset);
        if old & !clear | set != old {
            self.write32(offset, (old & !clear | set).into());
        }
    }

    /// A card that was plugged in or woken takes only 128 bytes in a packet, whatever the firmware
    /// gave its bridge, and a longer one is a fatal error.
    pub(super) fn match_payload(&self, bridge: &Self) {
        let (Some(ours), Some(theirs)) = (self.express(), bridge.express()) else { return };
        let sent = bridge.read16(theirs + DEVICE_CONTROL) >> PAYLOAD_SHIFT & PAYLOAD;
        let agreed = sent.min(self.read16(ours + DEVICE_CAPABILITIES) & PAYLOAD) << PAYLOAD_SHIFT;
        self.modify_control(ours + DEVICE_CONTROL, PAYLOAD << PAYLOAD_SHIFT, agreed);
        // A switch's ports cannot be lowered one by one.
        if bridge.port_type() == Some(ROOT_PORT) && !self.is_bridge() {
            bridge.modify_control(theirs + DEVICE_CONTROL, PAYLOAD << PAYLOAD_SHIFT, agreed);
        }
    }

    /// Turns ASPM off. With it the 82571 to 82583 hang, and many SSDs drop off the bus.
    pub(super) fn keep_link_awake(&self, bridge: &Self) {
        if bridge.leads_to_link() {
            // The lower end must be first.
            for (end, at) in [self, bridge].into_iter().filter_map(|end| Some((end, end.express()?))) {
                end.modify_control(at + LINK_CONTROL, LINK_POWER_SAVING, 0);
            }
        }
    }
}
