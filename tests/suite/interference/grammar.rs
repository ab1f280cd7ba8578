//! Reads `grammar.txt`, and expands its rules into SQL. `tests/README.md` describes the notation.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::stage::{Choices, major_version};

/// After this many rules, each takes its first alternative, which ends the statement soon.
const MOST_RULES: usize = 40;

static RULES: LazyLock<HashMap<&str, Vec<Alternative>>> = LazyLock::new(|| read(include_str!("grammar.txt")));

struct Alternative {
    weight: usize,
    /// The least major version of PostgreSQL.
    needs: u32,
    template: &'static str,
}

fn read(text: &'static str) -> HashMap<&'static str, Vec<Alternative>> {
    let (mut rules, mut name) = (HashMap::<_, Vec<_>>::new(), "");
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if !line.starts_with(' ') {
            name = line;
            continue;
        }
        let number = |text: &str| text.parse().unwrap_or_else(|_| panic!("`{text}` is no number, in: {line}"));
        let (weight, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        let (needs, template) = rest.strip_prefix('[').and_then(|rest| rest.split_once("] ")).unwrap_or(("0", rest));
        let (weight, needs): (u32, u32) = (number(weight), number(needs));
        rules.entry(name).or_default().push(Alternative { weight: weight as usize, needs, template });
    }
    rules
}

pub fn expand(rule: &str, choices: &mut Choices) -> String {
    let mut expansion = Expansion { choices, sql: String::new(), aliases: 0, rules: 0 };
    expansion.rule(rule, &Scope::default());
    expansion.sql
}

/// The aliases that an expression may name.
#[derive(Clone, Default)]
struct Scope {
    own: Vec<String>,
    /// Those of the queries around it.
    outer: Vec<String>,
}

struct Expansion<'a> {
    choices: &'a mut Choices,
    sql: String,
    aliases: usize,
    rules: usize,
}

impl Expansion<'_> {
    fn rule(&mut self, name: &str, scope: &Scope) {
        let mut aliases = HashMap::new();
        for (text, placeholder) in pieces(self.choose(name)) {
            self.sql += text;
            let mut alias = |letter: &'static str| {
                let fresh = || {
                    self.aliases += 1;
                    format!("{letter}{}", self.aliases)
                };
                aliases.entry(letter).or_insert_with(fresh).clone()
            };
            match placeholder.split_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                [letter] if letter.len() == 1 => {
                    let alias = alias(letter);
                    self.sql += &alias;
                }
                ["first"] => self.sql += &scope.own[0],
                ["second"] => self.sql += &scope.own[1],
                ["row"] => {
                    let is_correlated = !scope.outer.is_empty() && self.choices.one_in(5);
                    self.sql += &self.choices.pick(if is_correlated { &scope.outer } else { &scope.own });
                }
                [rule] => self.rule(rule, scope),
                [rule, ref letters @ ..] => {
                    let own = letters.iter().filter(|&&letter| letter != "-").map(|letter| alias(letter)).collect();
                    let outer =
                        if letters.contains(&"-") { Vec::new() } else { [&scope.own[..], &scope.outer].concat() };
                    self.rule(rule, &Scope { own, outer });
                }
            }
        }
    }

    fn choose(&mut self, rule: &str) -> &'static str {
        let alternatives = RULES.get(rule).unwrap_or_else(|| panic!("the grammar has no rule `{rule}`"));
        self.rules += 1;
        if self.rules > MOST_RULES {
            return alternatives[0].template;
        }
        let available = alternatives.iter().filter(|alternative| alternative.needs <= major_version());
        let weighted: Vec<_> = available.flat_map(|one| std::iter::repeat_n(one.template, one.weight)).collect();
        self.choices.pick(&weighted)
    }
}

/// Each stretch of text, with the placeholder after it. Braces that no small letter follows are text, as in `'{1,2}'`.
fn pieces(mut template: &'static str) -> Vec<(&'static str, &'static str)> {
    let mut pieces = Vec::new();
    let opening = |text: &str| text.as_bytes().windows(2).position(|two| two[0] == b'{' && two[1].is_ascii_lowercase());
    while let Some(at) = opening(template) {
        let (placeholder, rest) = template[at + 1..].split_once('}').unwrap_or_else(|| panic!("no `}}` in {template}"));
        pieces.push((&template[..at], placeholder));
        template = rest;
    }
    pieces.push((template, ""));
    pieces
}

#[test]
fn the_grammar_defines_each_rule_that_it_uses_and_no_other() {
    use std::collections::BTreeSet;

    let placeholders = RULES.values().flatten().flat_map(|alternative| pieces(alternative.template));
    let names = placeholders.filter_map(|(_, placeholder)| placeholder.split_whitespace().next());
    let rules = names.filter(|name| name.len() > 1 && !["first", "second", "row"].contains(name));
    let used: BTreeSet<_> = rules.chain(["script", "setting"]).collect();
    assert_eq!(used, RULES.keys().copied().collect());
}
