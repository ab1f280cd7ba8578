//! One self-contained HTML page for an auditor. All text of the model goes through [`escape`], or into JSON.

mod matrix;

use super::outline::{audience, search};
use super::{Advice, Listing, Survey, found, licenses};
use crate::policy::{About, ConstrainedTable, Policy, conflicts};

pub fn page(survey: &Survey, advice: &[Advice]) -> String {
    let (model, matrix) = (survey.model, matrix::data(survey));
    let source = match survey.catalog() {
        Some(catalog) => format!("the policy files and the database {}", escape(&catalog.server.database)),
        None => "the policy files alone, without a database's other tables, views and roles by rule".into(),
    };
    let policies: String = model.policies.iter().map(|(name, policy)| diagram(survey, name, policy)).collect();
    let [users, counts] = licenses::listings(survey).each_ref().map(table);
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        script = include_str!("matrix.js"),
        // Nothing in a script element can then end it.
        data = matrix.to_string().replace('<', "\\u003c"),
        made = survey.now.format("%F %H:%M UTC"),
        source = source,
        policies = if policies.is_empty() { "<p>None.</p>" } else { &policies },
        attributes = table(&attributes(survey)),
        conflicts = table(&segregation(survey)),
        counts = counts,
        users = users,
        keys = table(&keys(survey)),
        advice = table(&warnings(advice)),
    )
}

fn diagram(survey: &Survey, name: &str, policy: &Policy) -> String {
    let state = if policy.enabled { "" } else { " <mark>disabled</mark>" };
    let group = policy.policy_group.iter().map(|group| format!(", in the group {}", escape(group)));
    let set = policy.alternatives.iter().map(|set| format!(", one of the alternatives {}", escape(set)));
    let new_rows =
        policy.new_rows.iter().map(|sql| format!("<p class=quiet>For new rows</p><pre>{}</pre>", escape(&sql.text)));
    let meaning = if policy.use_not_exists_join { "excludes" } else { "permits" };
    let stated = policy.primary().map(|table| {
        let root =
            node(&table.to_string(), &format!("primary table: the query {meaning} rows"), policy.constrained_table);
        format!("<li>{root}{}", branches(&policy.constrained_tables))
    });
    let searched = search(policy).map(|words| {
        let found = found::tables(survey, name, policy);
        let found: String =
            found.iter().map(|it| format!("<li>{}", node(&it.table.to_string(), &it.how, true))).collect();
        let root = node(&words, &format!("now or later: the policy {meaning} rows"), true);
        if found.is_empty() { format!("<li>{root}") } else { format!("<li>{root}<ul>{found}</ul>") }
    });
    format!(
        "<article><h3>{}{state}</h3>{}<p class=quiet>{:?}, for {}{}</p><pre>{}</pre>{}<ul class=tree>{}</ul></article>\n",
        escape(name),
        description(&policy.about),
        policy.operation,
        escape(&audience(policy)),
        String::from_iter(group.chain(set)),
        escape(&policy.query.text),
        String::from_iter(new_rows),
        String::from_iter(stated.into_iter().chain(searched)),
    )
}

/// Where values come from. The values themselves are data, which the page does not hold.
fn attributes(survey: &Survey) -> Listing {
    let rows = survey.model.attributes.iter().map(|(name, it)| {
        let [claim, directory] = [&it.claim, &it.directory].map(|it| String::from_iter(it.as_deref().cloned()));
        let set_by = Vec::from_iter(it.set_by.iter().map(|role| role.as_str())).join(", ");
        vec![name.clone(), it.type_text.value.clone(), claim, directory, set_by]
    });
    Listing { name: "attributes", columns: &["name", "type", "claim", "directory", "set_by"], rows: rows.collect() }
}

fn branches(nodes: &[ConstrainedTable]) -> String {
    let branch = |it: &ConstrainedTable| {
        let relation = it.relation.as_ref().map_or("by foreign key", |sql| &sql.text);
        format!("<li>{}{}", node(&it.table.to_string(), relation, it.constrained), branches(&it.constrained_tables))
    };
    if nodes.is_empty() { String::new() } else { format!("<ul>{}</ul>", nodes.iter().map(branch).collect::<String>()) }
}

fn node(table: &str, note: &str, constrained: bool) -> String {
    let (class, remark) = if constrained { ("filtered", "") } else { ("path", "; not filtered itself") };
    format!("<div class={class}><b>{}</b><small>{}{remark}</small></div>", escape(table), escape(note))
}

fn description(about: &About) -> String {
    [&about.label, &about.help_text].into_iter().flatten().map(|text| format!("<p>{}</p>", escape(text))).collect()
}

/// A row for each conflict, and one for each rule that has none.
fn segregation(survey: &Survey) -> Listing {
    let (stated, users) =
        (conflicts(survey.model), survey.users().filter(|it| !it.withheld.is_empty()).collect::<Vec<_>>());
    let mut rows = Vec::new();
    for (name, rule) in &survey.model.segregation_of_duties {
        let duties = rule.duties.each_ref().map(|duty| duty.as_str()).join("\n");
        let row = |holder, paths, state| vec![name.clone(), format!("{:?}", rule.severity), holder, paths, state];
        let first = rows.len();
        for conflict in stated.iter().filter(|conflict| conflict.name == name) {
            let approval = format!("Approved: {}", conflict.approval().unwrap_or_default());
            rows.push(row(format!("{} {}", conflict.kind, conflict.holder), conflict.paths().join("\n"), approval));
        }
        for user in &users {
            let withheld = user.withheld.iter().filter(|(_, rule)| *rule == name);
            let holder = || format!("user {}", user.user);
            rows.extend(
                withheld.map(|(role, _)| row(holder(), duties.clone(), format!("The role {role} is withheld"))),
            );
        }
        let unlisted = rule.approved.iter().filter(|(it, _)| !stated.iter().any(|c| c.name == name && c.holder == *it));
        let state = |reason: &str| format!("Approved, though the files do not give both duties: {reason}");
        rows.extend(unlisted.map(|(holder, reason)| row(holder.clone(), duties.clone(), state(reason))));
        if rows.len() == first {
            rows.push(row("nobody".into(), duties, "No conflict".into()));
        }
    }
    Listing { name: "conflicts", columns: &["rule", "severity", "holder", "duties", "state"], rows }
}

fn keys(survey: &Survey) -> Listing {
    let codes = survey.model.license_codes.iter().map(|(name, code)| {
        let until = code.expires.as_ref().map_or("valid".into(), |last| format!("valid until {}", last.date_naive()));
        vec![
            "licence code".into(),
            name.clone(),
            survey.keys.cause_of_code(name).map_or(until, |it| format!("invalid: {it}")),
        ]
    });
    let keys = survey.model.configuration_keys.keys().map(|name| {
        let state = survey.keys.cause_of_key(name).map_or("on".into(), |cause| format!("off: {cause}"));
        vec!["configuration key".into(), name.clone(), state]
    });
    Listing { name: "keys", columns: &["kind", "name", "state"], rows: codes.chain(keys).collect() }
}

/// An auditor sees what is silenced too.
fn warnings(advice: &[Advice]) -> Listing {
    let row = |it: &Advice| {
        let state = if it.is_silenced { "silenced" } else { "open" };
        vec![it.name.clone(), it.warning.message.clone(), it.warning.help.clone().unwrap_or_default(), state.into()]
    };
    Listing { name: "advice", columns: &["name", "finding", "remedy", "state"], rows: advice.iter().map(row).collect() }
}

fn table(listing: &Listing) -> String {
    if listing.rows.is_empty() {
        return "<p>None.</p>".into();
    }
    let header: String = listing.columns.iter().map(|name| format!("<th>{}", name.replace('_', " "))).collect();
    let row = |cells: &Vec<String>| cells.iter().fold("<tr>".to_owned(), |row, cell| row + "<td>" + &escape(cell));
    format!("<table class=list><thead><tr>{header}<tbody>{}</table>", listing.rows.iter().map(row).collect::<String>())
}

/// For the content of an element. No text of the model stands in an attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
