//! Cairn and Linux in turn, on the same virtual machine and under the same load.

mod aoe;
mod fio;
mod link;
mod rebuild;
mod report;
mod subject;

use std::time::Duration;

use anyhow::{Result, ensure};
use cairn_host::packages::{self, BENCH, GUEST, QEMU};
use cairn_tests::{Lab, MIB, Nic, Vm};
use clap::{ValueEnum, value_parser};

use report::{Column, Report};
use subject::{Level, Server, State, Subject, Target};

#[derive(clap::Args)]
pub struct Options {
    /// Every subject, server, level and state, with 1 and 16 clients, and AoE. Takes hours
    #[arg(long, conflicts_with_all = ["subjects", "servers", "levels", "states", "clients", "aoe_mtus"])]
    full: bool,
    #[arg(long, value_delimiter = ',', default_value = "cairn,md-integrity")]
    subjects: Vec<Subject>,
    /// Linux's NBD servers. Ratios are taken against the faster
    #[arg(long, value_delimiter = ',', default_value = "nbd-server")]
    servers: Vec<Server>,
    #[arg(long, value_delimiter = ',', default_value = "raid5")]
    levels: Vec<Level>,
    #[arg(long, value_delimiter = ',', default_value = "healthy")]
    states: Vec<State>,
    /// How many NBD connections share each job
    #[arg(long, value_delimiter = ',', default_value = "1", value_parser = value_parser!(u64).range(1..=32))]
    clients: Vec<u64>,
    /// Also runs the AoE jobs, at these MTUs
    #[arg(long, value_delimiter = ',', value_parser = value_parser!(u16).range(1500..=9000))]
    aoe_mtus: Vec<u16>,
    /// Only the jobs whose names contain one of these, such as "random read" or "aoe"
    #[arg(long, value_delimiter = ',')]
    jobs: Vec<String>,
    /// How often each job is repeated
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=20))]
    runs: u32,
    /// The length of each timed job
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The size of the volume. Keep it above the memory, or Linux serves it from its page cache
    #[arg(long, value_name = "MIB", default_value_t = 512, value_parser = value_parser!(u64).range(32..=65536))]
    size: u64,
    /// The memory of each machine
    #[arg(long, value_name = "MIB", default_value_t = 384, value_parser = value_parser!(u32).range(256..))]
    memory: u32,
    /// Words for Cairn's kernel command line
    #[arg(long, value_name = "WORDS", default_value = "")]
    append: String,
}

impl Options {
    fn wants(&self, job: &str) -> bool {
        self.jobs.is_empty() || self.jobs.iter().any(|part| job.to_lowercase().contains(&part.to_lowercase()))
    }

    fn size_bytes(&self) -> u64 {
        self.size * MIB
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }
}

/// The name that an option's value has on the command line.
fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("none is skipped").get_name().to_string()
}

pub fn run(mut options: Options) -> Result<()> {
    if options.full {
        options.subjects = Subject::value_variants().to_vec();
        options.servers = Server::value_variants().to_vec();
        options.levels = Level::value_variants().to_vec();
        options.states = State::value_variants().to_vec();
        (options.clients, options.aoe_mtus) = (vec![1, 16], vec![1500, 9000]);
    }
    let has_aoe_job = !options.aoe_mtus.is_empty() && aoe::JOBS.iter().any(|job| options.wants(job.name));
    let has_job = has_aoe_job || fio::JOBS.iter().any(|job| options.wants(job.name));
    ensure!(has_job, "no job matches --jobs (the AoE jobs also need --aoe-mtus)");
    if !link::is_private()? {
        // Whatever needs the real network is done first.
        packages::ensure(&[QEMU, BENCH, GUEST])?;
        if options.subjects.iter().any(|subject| subject.is_linux()) {
            cairn_tests::linux_guest();
        }
        return link::rerun_in_namespace(&cairn_host::kernel::from_env()?);
    }
    link::create()?;
    let accelerator = if cairn_host::qemu::has_kvm() { "KVM" } else { "emulation (TCG)" };
    println!(
        "One CPU under {accelerator}, {} MiB of memory, a volume of {} MiB.",
        options.memory, options.size
    );
    println!("Each figure is the median of {} runs, ± half their range.", options.runs);
    println!("From QEMU's start to the prompt, with a RAID 5 of four disks: {} ms.", boot_time().as_millis());
    for &state in &options.states {
        // The ceiling has no disks, and so no level.
        for &level in options.levels.iter().take(if state == State::Ceiling { 1 } else { usize::MAX }) {
            let title =
                if state == State::Ceiling { name(&state) } else { name(&level) + ", " + &name(&state) };
            let mut report = Report::default();
            for &subject in &options.subjects {
                eprintln!("{title}: {}", name(&subject));
                measure(&options, &mut Target::start(&options, subject, level, state), &mut report)?;
            }
            println!("\n### {title}\n\n{report}");
        }
    }
    Ok(())
}

/// The median of nine boots.
fn boot_time() -> Duration {
    let lab = Lab::new();
    let vm = Vm::new().memory_mib(128).nic(Nic::tap(link::TAP)).disks(&lab.disks(4, 1024 * MIB));
    vm.boot().run("volume create v raid5 d0 d1 d2 d3");
    let mut times = [(); 9].map(|()| vm.boot().started.elapsed());
    times.sort();
    times[times.len() / 2]
}

fn measure(options: &Options, target: &mut Target, report: &mut Report) -> Result<()> {
    let (subject, state) = (target.subject, target.state);
    let servers: Vec<_> = match (subject.is_linux(), state) {
        (false, _) => vec![None],
        (true, State::Ceiling) => vec![Some(Server::Nbdkit)],
        (true, _) => options.servers.iter().copied().map(Some).collect(),
    };
    for (index, &server) in servers.iter().enumerate() {
        let column = Column { subject, server };
        target.serve_nbd(server, 1);
        if index == 0 && state != State::Ceiling {
            report.add(column, fio::run(options, target, &fio::FIRST_WRITE, 1)?);
            if matches!(state, State::Degraded | State::Rebuilding) {
                target.fail_member();
            }
        }
        if state == State::Rebuilding {
            (0..options.runs)
                .try_for_each(|_| rebuild::run(options, target).map(|found| report.add(column, found)))?;
            continue;
        }
        for &clients in &options.clients {
            if server == Some(Server::Nbdkit) {
                target.serve_nbd(server, clients);
            }
            for job in fio::JOBS.iter().filter(|job| options.wants(job.name)) {
                for _ in 0..options.runs {
                    report.add(column, fio::run(options, target, job, clients)?);
                }
            }
        }
    }
    // vblade has no export without disks.
    for &mtu in options.aoe_mtus.iter().filter(|_| !matches!(state, State::Rebuilding | State::Ceiling)) {
        target.serve_aoe(mtu);
        let mut initiator = aoe::Initiator::discover(mtu, options.size_bytes())?;
        for job in aoe::JOBS.iter().filter(|job| options.wants(job.name)) {
            for _ in 0..options.runs {
                report.add(Column { subject, server: None }, initiator.run(target, job, options.duration())?);
            }
        }
    }
    Ok(())
}
