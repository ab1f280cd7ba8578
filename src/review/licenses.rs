//! The type of user licence that each user needs.

use super::{Holding, Listing, Survey};
use crate::policy::UserLicense::{Enterprise, Functional, None, SelfServe, Task};

/// The enabled users, and the count of each type.
pub fn listings(survey: &Survey) -> [Listing; 2] {
    let users: Vec<_> =
        survey.users().map(|user| (Holding::of_user(survey, &user).license(survey), user.user)).collect();
    let counts = [Enterprise, Functional, Task, SelfServe, None].map(|license| {
        vec![format!("{license:?}"), users.iter().filter(|((own, ..), _)| *own == license).count().to_string()]
    });
    let rows = users
        .into_iter()
        .map(|((license, entry_point, path), user)| vec![user, format!("{license:?}"), entry_point, path]);
    [
        Listing { name: "users", columns: &["user", "license", "entry_point", "path"], rows: rows.collect() },
        Listing { name: "counts", columns: &["license", "count"], rows: counts.into() },
    ]
}
