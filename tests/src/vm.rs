//! Describes a virtual machine, and starts Cairn or Linux on it.

use std::path::Path;

use cairn_host::qemu;

use crate::{Bus, Cairn, Disk, FAIR_CPU, Linux, Machine, Nic};

const AHCI_PORTS: usize = 6;

/// By default a q35 with 256 MiB, no disks, and one virtio NIC on the user network.
#[derive(Clone, Debug)]
pub struct Vm {
    machine: String,
    cpu: Option<String>,
    memory_mib: u32,
    disks: Vec<Disk>,
    nics: Option<Vec<Nic>>,
    command_line: String,
    arguments: Vec<String>,
    has_kernel: bool,
    has_serial: bool,
    reboots: bool,
}

impl Default for Vm {
    fn default() -> Self {
        Self::new()
    }
}

impl Vm {
    pub fn new() -> Self {
        Self {
            machine: "q35".into(),
            cpu: None,
            memory_mib: 256,
            disks: Vec::new(),
            nics: None,
            command_line: String::new(),
            arguments: Vec::new(),
            has_kernel: true,
            has_serial: true,
            reboots: false,
        }
    }

    /// For `-machine`: `q35`, or `pc` for the i440fx.
    pub fn machine(self, machine: &str) -> Self {
        Self { machine: machine.into(), ..self }
    }

    pub fn cpu(self, cpu: &str) -> Self {
        Self { cpu: Some(cpu.into()), ..self }
    }

    pub fn memory_mib(self, memory_mib: u32) -> Self {
        Self { memory_mib, ..self }
    }

    pub fn disk(self, disk: &Disk) -> Self {
        self.disks([disk])
    }

    /// Adds disks, in this order.
    pub fn disks<'a>(mut self, disks: impl IntoIterator<Item = &'a Disk>) -> Self {
        self.disks.extend(disks.into_iter().cloned());
        self
    }

    /// Adds a NIC. The first takes the place of the default one.
    pub fn nic(mut self, nic: Nic) -> Self {
        self.nics.get_or_insert_default().push(nic);
        self
    }

    pub fn no_nic(self) -> Self {
        Self { nics: Some(Vec::new()), ..self }
    }

    /// Adds to the kernel command line.
    pub fn append(self, words: &str) -> Self {
        Self { command_line: format!("{} {words}", self.command_line), ..self }
    }

    /// More arguments for QEMU. They come before the NICs and disks, so they can make buses for them.
    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(ToString::to_string));
        self
    }

    /// Leaves it to the firmware to find something to boot.
    pub fn no_kernel(self) -> Self {
        Self { has_kernel: false, ..self }
    }

    pub fn no_serial(self) -> Self {
        Self { has_serial: false, ..self }
    }

    /// Lets a reset start the machine again. Otherwise it ends QEMU.
    pub fn reboots(self) -> Self {
        Self { reboots: true, ..self }
    }

    /// Starts Cairn, and waits for its prompt.
    #[track_caller]
    pub fn boot(&self) -> Cairn {
        Cairn::at_prompt(self.launch())
    }

    /// Starts Cairn, and waits for nothing.
    #[track_caller]
    pub fn launch(&self) -> Machine {
        let kernel = self.has_kernel.then(crate::kernel);
        self.start(kernel, "max", 1)
    }

    /// Starts the Linux guest, and waits for its shell. Virtio disks are `/dev/vda` and on, in order.
    #[track_caller]
    pub fn linux(&self) -> Linux {
        let guest = crate::linux_guest();
        let vm = self
            .clone()
            .append(crate::linux::COMMAND_LINE)
            .args(&["-initrd", &guest.initrd.to_string_lossy()]);
        Linux::at_shell(vm.start(Some(&guest.kernel), FAIR_CPU, 2))
    }

    #[track_caller]
    fn start(&self, kernel: Option<&Path>, default_cpu: &str, guest: u8) -> Machine {
        let mut qemu =
            qemu::command(&self.machine, self.cpu.as_deref().unwrap_or(default_cpu), self.memory_mib);
        if let Some(kernel) = kernel {
            qemu.arg("-kernel").arg(kernel).args(["-append", self.command_line.trim()]);
        }
        if self.has_serial {
            qemu.args(["-serial", "stdio"]);
        }
        if !self.reboots {
            qemu.arg("-no-reboot");
        }
        qemu.args(&self.arguments);
        for (index, nic) in self.nics.as_deref().unwrap_or(&[Nic::user()]).iter().enumerate() {
            qemu.args(nic.arguments(index, guest));
        }
        if self.disks.iter().any(|disk| disk.bus == Bus::Scsi) {
            qemu.args(["-device", "virtio-scsi-pci,id=scsi"]);
        }
        // The q35 has one AHCI controller built in, whose ports are `ide.N`.
        let mut port = if self.machine.contains("q35") { 0 } else { AHCI_PORTS };
        for disk in &self.disks {
            let controller =
                if port < AHCI_PORTS { "ide".into() } else { format!("ahci{}", port / AHCI_PORTS) };
            if disk.bus == Bus::Ahci && port >= AHCI_PORTS && port.is_multiple_of(AHCI_PORTS) {
                qemu.args(["-device", &format!("ahci,id={controller}")]);
            }
            let device = disk.device(&format!("{controller}.{}", port % AHCI_PORTS));
            qemu.args(["-drive", &disk.drive(), "-device", &device]);
            port += usize::from(disk.bus == Bus::Ahci);
        }
        Machine::start(qemu)
    }
}
