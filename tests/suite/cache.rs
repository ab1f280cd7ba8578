//! A statement that the cache serves is rewritten just as it would be afresh.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xds_proxy::rewrite::{Cache, Enforced, Environment, Fills, Recent, Request, Settings, Tokens, rewrite};
use xds_proxy::server;

use crate::stage::{Databases, Policies};

/// `#` stands for a number and `?` for a string. In most, the value of one decides something.
const SHAPES: &[&str] = &[
    "SELECT * FROM sales_table WHERE sales_id = # AND ref = ?",
    "SELECT #, ?, - #, -(#), (#)::text FROM memo WHERE weight IN (#, #, -#) /* ? */",
    "SELECT amount * #, ref::int FROM sales_table ORDER BY # LIMIT #",
    "SELECT ref FROM sales_table WHERE ref LIKE ? AND ref NOT ILIKE ?::text",
    "SELECT 1 FROM sales_table WHERE sales_id = (SELECT qty FROM sales_line LIMIT #)",
    "SELECT ?::boolean, CAST(? AS bool), #::numeric(#), ?::float(#) FROM memo",
    "SELECT set_config(?, ?, false)",
    "SELECT date_trunc(?, delivery_date), to_char(delivery_date, ?) FROM sales_table GROUP BY #, 2",
    "SELECT * FROM sales_overview WHERE sales_id = # AND ref::int > #",
    "SELECT * FROM open_sales WHERE status = ? AND amount > #",
    "UPDATE sales_table SET amount = # WHERE ref = ? RETURNING #",
    "INSERT INTO memo VALUES (#, ?), (#, ?)",
    "SET xds.generateonly = ?",
    "/*+ generateonly */ SELECT # FROM memo",
    "EXECUTE p(#, ?)",
];
const NUMBERS: &[&str] =
    &["0", "1", "2", "7", "24", "25", "007", "2147483647", "2147483648", "9000000000", "1.5", "0.0", "1e3", ".5"];
const STRINGS: &[&str] = &[
    "''",
    "'t'",
    "'f'",
    "'ann'",
    "'open'",
    "'o''neil'",
    "'%'",
    r"'%\'",
    r"E'\\'",
    "$$a$$",
    "'a'\n'b'",
    "'é'",
    "'month'",
    "'YYYY'",
    "'role'",
    "'search_path'",
    "'xds.user_id'",
    "'on'",
    "'off'",
    "'--'",
];

fn essence(enforced: &Enforced) -> impl PartialEq + std::fmt::Debug {
    let effects = enforced.effects();
    let positions: Vec<_> =
        (0..enforced.sql().chars().count()).step_by(23).map(|at| enforced.source_offset(at)).collect();
    let touched: Vec<_> = effects.touches.settings().collect();
    (enforced.sql().to_owned(), touched, effects.sets_blindly, effects.hides_rows, effects.policies.clone(), positions)
}

#[test]
fn a_hit_equals_a_fresh_rewrite() {
    let (databases, policies) = (Databases::new(), Policies::fixture(&["sales.yaml"]));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let upstream = databases.url().parse().unwrap();
    let loaded = runtime.block_on(server::load(policies.path(), &upstream)).ok().unwrap();
    let environments =
        [("ann", "public"), ("ann", "archive, public"), ("mia", "public"), ("admin", "public")].map(|(user, path)| {
            let settings = Settings { search_path: path.into(), ..Settings::new(user) };
            Environment::new(
                1,
                &loaded.rules,
                &loaded.roster,
                loaded.roster.identity(user).unwrap(),
                &settings,
                Fills::default(),
            )
        });

    let (cache, mut recent, mut random) = (Cache::new(64 << 20), Recent::default(), StdRng::seed_from_u64(1));
    let mut hits = [0, 0];
    for _ in 0..150 {
        let (shape, environment) = (SHAPES.choose(&mut random).unwrap(), environments.choose(&mut random).unwrap());
        for _ in 0..20 {
            // Mostly the common spellings, so that statements meet in the cache.
            let mut pick = |all: &[&'static str], common: std::ops::Range<usize>| {
                let among = if random.random_bool(0.8) { &all[common] } else { all };
                among.choose(&mut random).unwrap().to_string()
            };
            let fill = |character| match character {
                '#' => pick(NUMBERS, 1..6),
                '?' => pick(STRINGS, 0..7),
                other => other.into(),
            };
            let text: String = shape.chars().map(fill).collect();
            let Ok(tokens) = Tokens::of(&text) else { continue };
            let request = Request { tokens: &tokens, types: &[], executed: None };
            let fresh = rewrite(request, environment);
            let found = [recent.get(&text, &[], environment), cache.get(request, environment, &mut recent)];
            for (hit, count) in
                found.iter().zip(&mut hits).filter_map(|(hit, count)| hit.as_ref().map(|hit| (hit, count)))
            {
                let fresh =
                    fresh.as_ref().unwrap_or_else(|failure| panic!("{text}\nis served, but afresh gives {failure:?}"));
                assert_eq!(essence(hit), essence(fresh), "{text}");
                *count += 1;
            }
            if let (Ok(fresh), None) = (&fresh, &found[1]) {
                cache.insert(request, environment, fresh);
            }
        }
    }
    assert!(hits.iter().all(|&count| count > 500), "too few statements were found in the cache: {hits:?}");
}
