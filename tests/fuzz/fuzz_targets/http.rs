//! HTTP requests with their bodies, and the answers that the client reads.
#![no_main]

use cairn_block::Instant;
use cairn_fuzz::{converse, pool};
use cairn_services::http::{Call, Request, Server};
use cairn_stream::{MIN_BUFFER_BYTES, Pipe};

const STARTS: [&str; 6] = [
    "",
    "GET /?",
    "GET / HTTP/1.1\r\nRange: bytes=",
    "PUT / HTTP/1.1\r\nContent-Length: ",
    "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n",
    "HTTP/1.1 200 OK\r\n",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [start, piece, rest @ ..] = input else { return };
    let (pool, input) = (pool(), [STARTS[usize::from(*start) % STARTS.len()].as_bytes(), rest].concat());
    let mut server = Server::new(80);
    server.set_access(vec![Vec::new()]);
    converse(&mut server, &input, (*piece).into(), |server| {
        let Some(exchange) = server.next_request().map(std::rc::Rc::new) else { return };
        let asked = (exchange.request.range(1000), exchange.request.parameters().count());
        let answering = exchange.clone();
        exchange.body.read(pool.take(64).unwrap(), move |read| {
            answering.respond_text(200, format!("{asked:?} {read:?}"))
        });
    });

    let ((mut call, body), mut pipe) =
        (Call::new(Request::new("GET", "h", "/"), Some(0), |_| ()), Pipe::new(MIN_BUFFER_BYTES));
    body.read(pool.take(64).unwrap(), |_| ());
    (pipe.input, pipe.input_finished) = (input.into(), true);
    call.serve(&mut pipe, Instant::ZERO);
});
