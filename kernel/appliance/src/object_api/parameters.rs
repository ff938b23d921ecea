//! The query string. A parameter that nothing asks for is refused, so a misspelt `scrub` cannot
//! pass unnoticed.

use alloc::string::String;
use alloc::vec::Vec;
use core::cell::Cell;

use cairn_objects::{Attributes, Key};
use cairn_services::http::Request;

use super::problem::{Problem, bad_request};
use crate::text::{parse_size, quoted};

struct Parameter {
    name: String,
    value: Vec<u8>,
    used: Cell<bool>,
}

pub struct Parameters(Vec<Parameter>);

pub fn id(text: &str) -> Result<u64, Problem> {
    let id = text.parse().ok().filter(|&id| id != 0);
    id.ok_or_else(|| bad_request(format_args!("{} is not an id from 1 to {}", quoted(text), u64::MAX)))
}

impl Parameters {
    pub fn of(request: &Request) -> Result<Self, Problem> {
        let mut all: Vec<Parameter> = request
            .parameters()
            .map(|(name, value)| Parameter { name, value, used: Cell::new(false) })
            .collect();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        if let Some(pair) = all.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(bad_request(format_args!("{} is given twice", quoted(&pair[0].name))));
        }
        let parameters = Self(all);
        match parameters.bytes("session") {
            None | Some(b"0") => Ok(parameters),
            Some(_) => Err(bad_request("the session must be 0, the only one that there is")),
        }
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        let parameter = self.0.iter().find(|parameter| parameter.name == name)?;
        parameter.used.set(true);
        Some(&parameter.value)
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.bytes(name).map(|value| parse(&String::from_utf8_lossy(value))).transpose()
    }

    pub fn size(&self, name: &str) -> Result<Option<u64>, Problem> {
        self.parsed(name, |text| {
            parse_size(text).map_err(|cause| bad_request(format_args!("{name}: {cause}")))
        })
    }

    pub fn key(&self, name: &str) -> Result<Option<Key>, Problem> {
        self.parsed(name, |text| text.parse().map_err(bad_request))
    }

    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        match self.bytes(name) {
            None | Some(b"0" | b"false") => Ok(false),
            Some(b"" | b"1" | b"true") => Ok(true),
            Some(_) => Err(bad_request(format_args!("give `{name}` alone, or as 1 or 0"))),
        }
    }

    /// Each `attr.PAGE.NUMBER=VALUE`.
    pub fn attributes(&self) -> Result<Attributes, Problem> {
        let mut attributes = Attributes::default();
        for parameter in &self.0 {
            if let Some(key) = parameter.name.strip_prefix("attr.") {
                parameter.used.set(true);
                attributes.0.insert(key.parse().map_err(bad_request)?, parameter.value.clone());
            }
        }
        attributes.check_public()?;
        Ok(attributes)
    }

    pub fn refuse_unused(&self) -> Result<(), Problem> {
        match self.0.iter().find(|parameter| !parameter.used.get()) {
            Some(unused) => Err(bad_request(format_args!("this request takes no {}", quoted(&unused.name)))),
            None => Ok(()),
        }
    }
}
