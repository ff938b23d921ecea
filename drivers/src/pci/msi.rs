//! The MSI and MSI-X capabilities (PCI Local Bus 3.0, section 6.8).

use super::Function;
use super::function::COMMAND_INTX_DISABLE;
use crate::MsiMessage;
use crate::error::Error;

const CAPABILITY_MSI: u8 = 0x05;
const CAPABILITY_MSIX: u8 = 0x11;

// Message Control is the upper half of each capability's first word.
const MSI_ENABLE: u32 = 1 << 16;
const MSI_VECTORS_ENABLED: u32 = 0b111 << 20;
const MSI_64_BIT: u32 = 1 << 23;
const MSI_MASKABLE: u32 = 1 << 24;
const MSIX_TABLE_SIZE: u32 = 0x7ff << 16;
const MSIX_MASK_ALL: u32 = 1 << 30;
const MSIX_ENABLE: u32 = 1 << 31;
const MSIX_TABLE_BAR: u32 = 0b111;
const MSIX_ENTRY_BYTES: usize = 16;
const MSIX_ENTRY_DATA: usize = 8;
const MSIX_ENTRY_CONTROL: usize = 12;
const MSIX_ENTRY_MASKED: u32 = 1;

impl Function {
    fn msi(&self) -> Option<u8> {
        self.capabilities(CAPABILITY_MSI).find(|at| at.checked_add(8).is_some())
    }

    fn msix(&self) -> Option<u8> {
        self.capabilities(CAPABILITY_MSIX).find(|at| at.checked_add(8).is_some())
    }

    /// Undoes whatever the firmware set up.
    pub fn disable_interrupts(&self) {
        self.modify_command(0, COMMAND_INTX_DISABLE);
        for (at, enable) in [(self.msi(), MSI_ENABLE), (self.msix(), MSIX_ENABLE)] {
            if let Some(at) = at {
                self.write32(at, self.read32(at) & !enable);
            }
        }
    }

    pub fn enable_legacy_interrupt(&self) {
        self.modify_command(COMMAND_INTX_DISABLE, 0);
    }

    pub fn has_msi(&self) -> bool {
        self.msi().is_some()
    }

    pub fn enable_msi(&self, message: MsiMessage) {
        let Some(at) = self.msi() else { return };
        let control = self.read32(at);
        let words = [
            Some(message.address as u32),
            (control & MSI_64_BIT != 0).then_some((message.address >> 32) as u32),
            Some(message.data.into()),
            (control & MSI_MASKABLE != 0).then_some(0),
        ];
        for (offset, word) in (at + 4..=u8::MAX).step_by(4).zip(words.into_iter().flatten()) {
            self.write32(offset, word);
        }
        self.write32(at, control & !MSI_VECTORS_ENABLED | MSI_ENABLE);
    }

    pub fn msix_entries(&self) -> u32 {
        self.msix().map_or(0, |at| ((self.read32(at) & MSIX_TABLE_SIZE) >> 16) + 1)
    }

    /// Fills the first entries of the table.
    pub fn enable_msix(&self, messages: &[MsiMessage]) -> Result<(), Error> {
        let at = self.msix().ok_or(Error::Unsupported("a device without MSI-X"))?;
        let (control, place) = (self.read32(at), self.read32(at + 4));
        let (bar, offset) = ((place & MSIX_TABLE_BAR) as u8, place & !MSIX_TABLE_BAR);
        let table = self.map(bar, offset.into(), messages.len() * MSIX_ENTRY_BYTES)?;
        // Some devices let the table be written only while MSI-X is on.
        self.write32(at, control | MSIX_ENABLE | MSIX_MASK_ALL);
        for (entry, message) in (0..).step_by(MSIX_ENTRY_BYTES).zip(messages) {
            table.modify(entry + MSIX_ENTRY_CONTROL, 0, MSIX_ENTRY_MASKED);
            table.write64(entry, message.address);
            table.write32(entry + MSIX_ENTRY_DATA, message.data.into());
            table.modify(entry + MSIX_ENTRY_CONTROL, MSIX_ENTRY_MASKED, 0);
        }
        self.write32(at, control & !MSIX_MASK_ALL | MSIX_ENABLE);
        Ok(())
    }
}
