//! Whatever the rewriter forwards parses, and the verifier objects to nothing that the other stages make.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::thread;

use libfuzzer_sys::{Corpus, fuzz_crossover, fuzz_target};
use xds_proxy::cli::demo::Cluster;
use xds_proxy::rewrite::{Action, Environment, Failure, Fills, Request, Settings, Tokens, rewrite};
use xds_proxy::{server, sql};

/// How the refusal starts when the verifier objects.
const OBJECTION: &str = "xds could not verify its rewrite";

static ENVIRONMENT: LazyLock<Environment> = LazyLock::new(|| {
    let cluster = Cluster::start(&[], &[]).unwrap();
    let url = format!("postgresql://postgres:{}@127.0.0.1:{}/postgres", cluster.password(), cluster.port());
    let loaded = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(include_str!("../../tests/fixture/database/schema.sql")).await.unwrap();
        let policies = Path::new(env!("CARGO_MANIFEST_DIR")).join("policies");
        server::load(&policies, &url.parse().ok().unwrap()).await.ok().expect("the policies fit the fixture")
    });
    let ann = loaded.roster.identity("ann").unwrap();
    Environment::new(0, &loaded.rules, &loaded.roster, ann, &Settings::new("ann"), Fills::default())
});

/// One thread with the proxy's stack serves all inputs, since the parser keeps memory for each thread that it meets.
static CHECKER: LazyLock<Sender<(String, Sender<Corpus>)>> = LazyLock::new(|| {
    let (inputs, queue) = channel::<(String, Sender<Corpus>)>();
    let serve = move || queue.iter().for_each(|(text, answer)| answer.send(check(&text)).unwrap());
    thread::Builder::new().stack_size(sql::STACK_SIZE).spawn(serve).unwrap();
    inputs
});

fuzz_target!(init: { ask("SELECT"); }, |text: &str| -> Corpus { ask(text) });

// Few changes of single bytes leave a statement valid. This one puts words of one statement in place of another's.
fuzz_crossover!(|first: &[u8], second: &[u8], out: &mut [u8], seed: u32| {
    let [first, second] =
        [first, second].map(|text| Vec::from_iter(text.split_inclusive(|byte| b" (),".contains(byte))));
    let [cut, from, removed, added] = seed.to_le_bytes().map(usize::from);
    let (cut, from) = (cut % (first.len() + 1), from % (second.len() + 1));
    let words = first[..cut].iter().chain(second[from..].iter().take(added % 12));
    let bytes = words.chain(first[cut..].iter().skip(removed % 4)).flat_map(|word| word.iter());
    out.iter_mut().zip(bytes).map(|(slot, byte)| *slot = *byte).count()
});

fn ask(text: &str) -> Corpus {
    let (answer, answered) = channel();
    CHECKER.send((text.into(), answer)).unwrap();
    answered.recv().unwrap()
}

fn check(text: &str) -> Corpus {
    let Ok(tokens) = Tokens::of(text) else { return Corpus::Reject };
    let enforced = match rewrite(Request { tokens: &tokens, types: &[], executed: None }, &ENVIRONMENT) {
        Ok(enforced) => enforced,
        Err(Failure::Syntax(_)) => return Corpus::Reject,
        Err(Failure::Refused(refusal)) if refusal.message.starts_with(OBJECTION) => {
            panic!("the verifier objects to the rewrite of\n{text}")
        }
        Err(_) => return Corpus::Keep,
    };
    let staged = if let Action::StagedCopy(staging) = &enforced.effects().action { staging.insert.sql() } else { "" };
    for forwarded in [enforced.sql(), staged] {
        let statements = sql::parse(forwarded).unwrap_or_else(|error| panic!("{forwarded}\n{error}"));
        assert!(statements.len() <= 1, "{forwarded}");
    }
    Corpus::Keep
}
