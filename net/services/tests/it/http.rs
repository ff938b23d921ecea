use std::cell::Cell;
use std::rc::Rc;

use cairn_block::{Allow, BufPool, Instant, Mac};
use cairn_services::http::{self, Body, ByteRange, Call, Error, Exchange, Request, Response, Server};
use cairn_stream::{ConnectionId, Ends, Flow, MIN_BUFFER_BYTES, Pipe, TcpServer};

const ID: ConnectionId = ConnectionId(0);
const CHUNKED: &str = "PUT /x HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";

type Later<T> = Rc<Cell<Option<Result<T, Error>>>>;

fn later<T: 'static>() -> (Later<T>, impl FnOnce(Result<T, Error>)) {
    let slot = Later::default();
    (slot.clone(), move |result| slot.set(Some(result)))
}

fn ends() -> Ends {
    let (local, peer) = ("192.0.2.1:80".parse().unwrap(), "192.0.2.7:40000".parse().unwrap());
    Ends { local, peer, peer_mac: Mac([2; 6]) }
}

struct Rig {
    server: Server,
    pipe: Pipe,
    pool: BufPool,
    now: Instant,
}

impl Rig {
    fn new(input: impl AsRef<[u8]>) -> Self {
        let mut server = Server::new(http::PORT);
        server.set_access(vec![Vec::new()]);
        assert!(server.accept(ID, ends(), Instant::ZERO));
        let mut pipe = Pipe::new(MIN_BUFFER_BYTES);
        pipe.input.extend(input.as_ref());
        thread_local!(static POOL: BufPool = BufPool::new(1));
        Self { server, pipe, pool: POOL.with(Clone::clone), now: Instant::ZERO }
    }

    fn serve(&mut self) -> Flow {
        self.server.serve(ID, &mut self.pipe, self.now)
    }

    fn request(&mut self) -> Exchange {
        assert_eq!(self.serve(), Flow::Open);
        self.server.next_request().expect("a request")
    }

    fn output(&mut self) -> String {
        String::from_utf8(std::mem::take(&mut self.pipe.output)).unwrap()
    }

    fn read(&mut self, body: &Body, len: usize) -> Option<Result<Vec<u8>, Error>> {
        let (buf, (result, done)) = (self.pool.take(len).unwrap(), later());
        body.read(buf.clone(), done);
        self.serve();
        Some(result.take()?.map(|count| buf.read()[..count].to_vec()))
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_each_with_its_own_framing() {
    let mut rig = Rig::new(
        "GET /a HTTP/1.1\r\n\r\nHEAD /b HTTP/1.1\r\n\r\nGET /c HTTP/1.1\r\n\r\nGET /d HTTP/1.0\r\n\r\n",
    );
    for (path, length) in [("/a", Some(2)), ("/b", Some(2)), ("/c", None), ("/d", None)] {
        let exchange = rig.request();
        assert!(exchange.request.path() == path && rig.server.next_request().is_none());
        exchange.start(Response::new(200), length);
        exchange.body.write("hi", |result| assert_eq!(result, Ok(())));
        exchange.body.finish();
        assert_eq!(rig.server.deadline(), Some(Instant::ZERO), "the stack is told");
    }
    assert_eq!(rig.serve(), Flow::Close);
    assert_eq!(
        rig.output(),
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhiHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n\
        HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n\
        HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhi"
    );
}

#[test]
fn bad_heads_are_refused_before_any_handler_sees_them() {
    let cases = [
        (format!("GET / HTTP/1.1\r\nX: {}", "a".repeat(http::MAX_HEAD_BYTES)), 431),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "X: a\r\n".repeat(http::MAX_HEADERS + 1)), 431),
        ("\x16\x03\x01".into(), 400),
        ("PUT / HTTP/1.1\r\nContent-Length: +1\r\n\r\n".into(), 400),
        ("PUT / HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n".into(), 400),
        ("PUT / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n".into(), 400),
        ("PUT / HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\n\r\n".into(), 501),
    ];
    for (head, status) in cases {
        let mut rig = Rig::new(head);
        assert_eq!(rig.serve(), Flow::Close);
        assert!(
            rig.output().starts_with(&format!("HTTP/1.1 {status} ")) && rig.server.next_request().is_none()
        );
    }
}

#[test]
fn a_body_is_taken_only_as_fast_as_it_is_read() {
    let mut rig = Rig::new("PUT /x HTTP/1.1\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n");
    let exchange = rig.request();
    rig.pipe.input.extend(b"3;x=y\r\nabc\r\n4\r\ndefg\r\n0\r\nTrailer: 1\r\n\r\n");
    assert_eq!((rig.serve(), rig.output().as_str(), rig.pipe.input.len()), (Flow::Open, "", 38));
    assert_eq!(rig.read(&exchange.body, 5), Some(Ok(b"abcde".into())));
    assert_eq!(rig.output(), "HTTP/1.1 100 Continue\r\n\r\n");
    assert_eq!(rig.read(&exchange.body, 5), Some(Ok(b"fg".into())));
    assert_eq!(rig.read(&exchange.body, 5), Some(Ok(vec![])));
}

#[test]
fn a_cut_or_broken_body_is_never_taken_for_a_whole_one() {
    for (input, error) in [
        ("PUT /x HTTP/1.1\r\nContent-Length: 4\r\n\r\nabc".into(), Error::Closed),
        (format!("{CHUNKED}3\r\nabc\r\n"), Error::Closed),
        (format!("{CHUNKED}3\r\nabcd\r\n0\r\n\r\n"), Error::Malformed),
        (format!("{CHUNKED};\r\n\r\n"), Error::Malformed),
        (format!("{CHUNKED}{}\r\n", "f".repeat(17)), Error::Malformed),
    ] {
        let mut rig = Rig::new(input);
        rig.pipe.input_finished = true;
        let exchange = rig.request();
        assert_eq!([(); 2].map(|()| rig.read(&exchange.body, 64)), [Some(Err(error)), Some(Err(error))]);
    }
}

#[test]
fn an_unread_body_cannot_become_the_next_request() {
    let mut rig = Rig::new("PUT /x HTTP/1.1\r\nContent-Length: 19\r\n\r\nGET /y HTTP/1.1\r\n\r\n");
    rig.request().respond_text(403, "no");
    assert!(rig.serve() == Flow::Close && rig.server.next_request().is_none());
}

#[test]
fn a_short_or_abandoned_answer_resets_the_connection() {
    for (length, finish) in [(Some(3), true), (Some(3), false), (None, false)] {
        let mut rig = Rig::new("GET / HTTP/1.1\r\n\r\n");
        let exchange = rig.request();
        exchange.start(Response::new(200), length);
        exchange.body.write("hi", |_| ());
        finish.then(|| exchange.body.finish());
        drop(exchange);
        assert_eq!(rig.serve(), Flow::Abort);
    }
}

#[test]
fn a_slow_peer_is_timed_out_and_a_slow_handler_is_not() {
    let mut rig = Rig::new("GET / HT");
    assert_eq!(rig.serve(), Flow::Open);
    rig.now = rig.now + http::HEAD_TIMEOUT;
    assert_eq!(rig.serve(), Flow::Close);

    let mut rig = Rig::new("GET / HTTP/1.1\r\n\r\n");
    let (exchange, (written, done)) = (rig.request(), later());
    rig.now = rig.now + 10 * http::STALL_TIMEOUT;
    exchange.start(Response::new(200), None);
    exchange.body.write(vec![0; MIN_BUFFER_BYTES], done);
    assert_eq!((rig.serve(), written.take()), (Flow::Open, None));
    rig.now = rig.now + http::STALL_TIMEOUT;
    assert_eq!((rig.serve(), written.take()), (Flow::Abort, Some(Err(Error::TimedOut))));
}

#[test]
fn only_listed_peers_connect_and_only_while_a_service_is_on() {
    let list = |last| vec![Allow::Prefix { address: [192, 0, 2, last].into(), bits: 32 }];
    let mut rig = Rig::new("");
    for (lists, welcome) in [(vec![], false), (vec![list(8)], false), (vec![list(8), list(7)], true)] {
        rig.server.set_access(lists);
        assert_eq!(rig.server.accept(ConnectionId(1), ends(), rig.now), welcome);
    }
    assert_eq!(rig.serve(), Flow::Close, "the connection from before is not spared");
    let admitted = (2..100).filter(|&id| rig.server.accept(ConnectionId(id), ends(), rig.now)).count();
    assert_eq!(admitted + 2, http::MAX_CONNECTIONS);
}

#[test]
fn ranges_and_queries_are_decoded() {
    let range = |text| Request::new("GET", "h", "/").header("Range", text).range(100);
    let parts = ["bytes=0-9", "bytes=90-", "bytes=-10", "bytes=90-18446744073709551615", "bytes=-500"];
    assert_eq!(parts.map(range), [0..10, 90..100, 90..100, 90..100, 0..100].map(ByteRange::Part));
    assert!(["bytes=100-", "bytes=-0"].map(range).iter().all(|range| *range == ByteRange::Unsatisfiable));
    assert!(
        ["bytes=9-0", "bytes=0-1,4-5", "lines=1-2"].map(range).iter().all(|range| *range == ByteRange::Whole)
    );
    let request = Request::new("GET", "h", "/p?a=x y%2fz%&b");
    assert_eq!(
        (request.parameter("a").unwrap().as_str(), request.parameter("b").unwrap().as_str()),
        ("x y/z%", "")
    );
}

#[test]
fn a_call_streams_to_the_server_and_reads_its_answer() {
    let (mut rig, mut near) = (Rig::new(""), Pipe::new(MIN_BUFFER_BYTES));
    let (answer, answered) = later();
    let (mut call, body) = Call::new(Request::new("PUT", "192.0.2.1", "/x"), None, answered);
    body.write("payload", |_| ());
    body.finish();
    assert_eq!(call.serve(&mut near, rig.now), Flow::Open);
    rig.pipe.input.extend(near.output.drain(..));
    let exchange = rig.request();
    assert_eq!(rig.read(&exchange.body, 64), Some(Ok(b"payload".into())));
    exchange.respond_text(201, "made");
    assert_eq!(rig.serve(), Flow::Close);
    near.input.extend(rig.output().bytes());
    let (buf, (count, done)) = (rig.pool.take(64).unwrap(), later());
    body.read(buf.clone(), done);
    assert_eq!(call.serve(&mut near, rig.now), Flow::Close);
    assert_eq!((answer.take().unwrap().unwrap().status, count.take()), (201, Some(Ok(5))));
    assert_eq!(&buf.read()[..5], b"made\n");
}

#[test]
fn a_refused_or_dropped_call_releases_its_writer() {
    for (reply, status) in
        [("HTTP/1.1 403 No\r\nContent-Length: 2\r\n\r\nno", Ok(403)), ("junk", Err(Error::Malformed))]
    {
        let (mut near, (answer, answered), (written, done)) = (Pipe::new(MIN_BUFFER_BYTES), later(), later());
        let (mut call, body) = Call::new(Request::new("PUT", "h", "/"), None, answered);
        body.write(vec![0; 2 * MIN_BUFFER_BYTES], done);
        call.serve(&mut near, Instant::ZERO);
        near.input.extend(reply.bytes());
        call.serve(&mut near, Instant::ZERO);
        assert_eq!(answer.take().unwrap().map(|response| response.status), status);
        assert!(written.take().unwrap().is_err());
    }
}

#[test]
fn every_damaged_request_ends() {
    let sample = "PUT /a?b=%20 HTTP/1.1\r\nRange: bytes=1-2\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n";
    for input in crate::mutations(sample.as_bytes()) {
        let mut rig = Rig::new(input);
        rig.pipe.input_finished = true;
        while rig.serve() == Flow::Open {
            let exchange = rig.server.next_request().expect("an open connection has a request");
            assert!(rig.read(&exchange.body, 512).is_some());
            exchange.respond_text(
                200,
                format!("{:?} {:?}", exchange.request.range(9), exchange.request.parameter("b")),
            );
        }
    }
}
