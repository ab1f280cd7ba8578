tables:
  profile:
    fields:
      phone: {aos_authorization: true}
      pin: {aos_authorization: true}
      mail: {aos_authorization: true}
      nick: {ignore_unchanged: true}
  totals: {trusted: true, aos_authorization: None}
privileges:
  Profiles:
    require_policy: always
    fields:
      profile.phone: {where: login = xds.user_id()}
      profile.pin: {level: Read, read: false}
      profile.mail: {level: Update, when: login = xds.user_id()}
      profile.nick: {level: Update, where: login = }
  Others:
    fields:
      profile.phone: [Read]
      profile.pin:
      profile.mail: {level: Read, where: }
      profile.nick: {level: Update, read: false}
