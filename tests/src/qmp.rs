//! QEMU's machine protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use crate::{Json, PATIENCE, object};

pub struct Qmp {
    stream: BufReader<UnixStream>,
    /// Those that have come and not been asked for.
    events: Vec<Json>,
}

impl Qmp {
    pub fn new(stream: UnixStream) -> Result<Self, String> {
        stream.set_read_timeout(Some(PATIENCE)).expect("it is not zero");
        let mut qmp = Self { stream: BufReader::new(stream), events: Vec::new() };
        qmp.next()?;
        qmp.execute("qmp_capabilities", object! {})?;
        Ok(qmp)
    }

    fn next(&mut self) -> Result<Json, String> {
        let mut line = String::new();
        self.stream.read_line(&mut line).map_err(|error| format!("QEMU does not answer: {error}"))?;
        jzon::parse(&line).map_err(|_| "QEMU has ended".to_string())
    }

    pub fn execute(&mut self, command: &str, arguments: Json) -> Result<Json, String> {
        let request = object! { execute: command, arguments: arguments }.dump() + "\n";
        self.stream.get_mut().write_all(request.as_bytes()).map_err(|_| "QEMU has ended")?;
        loop {
            let mut reply = self.next()?;
            if reply.has_key("return") {
                return Ok(reply["return"].take());
            } else if reply.has_key("error") {
                return Err(reply["error"]["desc"].to_string());
            }
            self.events.push(reply);
        }
    }

    pub fn event(&mut self, name: &str) -> Result<Json, String> {
        loop {
            if let Some(index) = self.events.iter().position(|event| event["event"] == name) {
                return Ok(self.events.remove(index)["data"].take());
            }
            let event = self.next()?;
            self.events.push(event);
        }
    }
}
