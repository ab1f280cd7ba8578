//! The data of the report's matrix, in the shape that `matrix.js` declares.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::access::Identity;
use crate::policy::{AosAuthorization, Level, Policy};
use crate::review::survey::Table;
use crate::review::{Holding, Survey};

pub fn data(survey: &Survey) -> Value {
    let (mut places, mut profiles, mut users) = (BTreeMap::new(), Vec::new(), Vec::new());
    for user in survey.users() {
        let place = *places.entry(survey.profile(&user)).or_insert_with(|| {
            profiles.push(profile(survey, &user));
            profiles.len() - 1
        });
        let label = survey.model.users.get(&user.user).and_then(|user| user.about.label.as_deref());
        users.push(json!({"name": user.user, "label": label.unwrap_or_default(), "profile": place}));
    }
    let grants = survey.model.privileges.iter().map(|(name, privilege)| {
        let condition = if privilege.require_policy { ", if a policy filters it" } else { "" };
        let grants = survey.grants.get(name.as_str()).into_iter().flatten();
        json!([
            name,
            grants.map(|it| json!([it.table, it.level.name(), format!("{}{condition}", it.via)])).collect::<Value>()
        ])
    });
    let tables: Value = survey.tables.iter().map(|it| table(survey, it)).collect();
    json!({"users": users, "profiles": profiles, "tables": tables, "grants": grants.collect::<Value>()})
}

fn table(survey: &Survey, table: &Table) -> Value {
    let declared = survey.model.tables.get(&table.name);
    let is_open = table.authorization != AosAuthorization::CreateReadUpdateDelete;
    let is_view = table.relation.is_some_and(|relation| relation.view.is_some());
    let fields = declared.iter().flat_map(|it| &it.fields);
    let fields =
        fields.filter(|(_, it)| it.aos_authorization || it.configuration_key.is_some()).map(|(name, _)| name.as_str());
    let limited =
        survey.model.privileges.iter().flat_map(|(name, it)| it.limited_fields.iter().map(move |it| (name, it)));
    let limited = limited.filter(|(_, (field, _))| field.table == table.name).map(|(privilege, (field, grant))| {
        let rows = String::from_iter(grant.condition.iter().map(|condition| format!(" where {}", condition.text)));
        let reading = if grant.read { "" } else { ", without reading," };
        format!("{privilege} grants {}{reading} on the field {}{rows}", grant.level.name(), field.column)
    });
    let operation = |policy: &Policy| match &policy.alternatives {
        Some(set) => format!("{:?}, one of the alternatives {}", policy.operation, set.value),
        None => format!("{:?}", policy.operation),
    };
    let notes = [
        table.closed.as_ref().map(|why| format!("Closed: {why}")),
        table.is_trusted.then(|| "A trusted view: it reads its tables unchecked and unfiltered".into()),
        (is_view && !table.is_trusted).then(|| "A view: the rights on its tables decide".into()),
        is_open.then(|| {
            format!(
                "Without a grant: {} (aos_authorization: {:?})",
                table.effective(Level::NoAccess),
                table.authorization
            )
        }),
        Some(fields.collect::<Vec<_>>().join(", "))
            .filter(|it| !it.is_empty())
            .map(|it| format!("Fields with rules of their own: {it}")),
        declared.and_then(|it| it.aos_validate.read.as_ref()).map(|it| format!("Rows are read only if {}", it.text)),
        table.has_valid_time.then(|| "A role's past, current and future access can cap the level".into()),
    ];
    json!({
        "name": table.text,
        "label": declared.and_then(|it| it.about.label.as_deref()).unwrap_or_default(),
        "notes": notes.into_iter().flatten().chain(limited).collect::<Value>(),
        "policies": table.policies.iter().map(|(name, it)| json!([name, operation(it)])).collect::<Value>(),
    })
}

fn profile(survey: &Survey, user: &Identity) -> Value {
    let holding = Holding::of_user(survey, user);
    let levels = holding.levels(survey);
    let cell = |(id, table): (usize, &Table)| {
        let letter = match table.effective(levels.get(&id).copied().unwrap_or_default()) {
            _ if holding.administrator.is_some() => return 'A',
            "Read" => 'R',
            "Read+Create" => 'I',
            "Update" => 'U',
            "Create" => 'C',
            "Correct" => 'O',
            "Delete" => 'D',
            _ => return '-',
        };
        let is_filtered =
            table.policies.iter().any(|(it, _)| holding.policies.get(it).is_some_and(|it| !it.is_optional));
        if is_filtered { letter.to_ascii_lowercase() } else { letter }
    };
    json!({
        "roles": holding.roles.keys().copied().chain(holding.administrator.as_deref()).collect::<Value>(),
        "cells": survey.tables.iter().enumerate().map(cell).collect::<String>(),
        "privileges": holding.privileges.iter().map(|held| json!([held.privilege, held.path])).collect::<Value>(),
        "policies": holding.policies.iter().map(|(name, cause)| json!([name, cause.path])).collect::<Value>(),
    })
}
