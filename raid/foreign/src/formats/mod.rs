//! The formats. A new one is a file here, and its line below.

mod asr;
mod ddf1;
mod hpt37x;
mod hpt45x;
mod isw;
mod jmicron;
mod lsi;
mod md;
mod nvidia;
mod pdc;
mod sil;
mod softraid;
mod via;

use crate::handler::Handler;

pub(crate) static HANDLERS: &[&Handler] = &[
    &asr::HANDLER,
    &ddf1::HANDLER,
    &hpt37x::HANDLER,
    &hpt45x::HANDLER,
    &isw::HANDLER,
    &jmicron::HANDLER,
    &lsi::HANDLER,
    &nvidia::HANDLER,
    &pdc::HANDLER,
    &sil::HANDLER,
    &via::HANDLER,
    &md::v0::HANDLER,
    &md::v1::HANDLER_1_0,
    &md::v1::HANDLER_1_1,
    &md::v1::HANDLER_1_2,
    &softraid::HANDLER,
    &crate::luks::HANDLER,
];
