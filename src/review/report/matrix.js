// The report's matrix of users and tables. It draws one page of cells at a time, and sets all names as text.

/**
 * @typedef {{name: string, label: string, profile: number}} User
 * @typedef {{name: string, label: string, notes: string[], policies: [name: string, operation: string][]}} Table
 * @typedef {[table: number, level: string, via: string]} Grant
 *
 * @typedef {object} Profile What the users with the same roles hold.
 * @property {string[]} roles
 * @property {string} cells A key of `LEVELS` for each table, in lower case if a policy applies.
 * @property {[name: string, path: string][]} privileges
 * @property {[name: string, path: string][]} policies
 *
 * @typedef {{id: string, size: number, first: number, texts: string[]}} Axis
 */

/** @type {Record<string, [short: string, name: string]>} */
const LEVELS = {
  "-": ["", "No access"],
  R: ["R", "Read"],
  I: ["R+C", "Read and Create"],
  U: ["U", "Update"],
  C: ["C", "Create"],
  O: ["Co", "Correct"],
  D: ["D", "Delete"],
  A: ["A", "An administrator, neither filtered nor checked"],
};

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @type {{users: User[], profiles: Profile[], tables: Table[], grants: [privilege: string, Grant[]][]}} */
const data = JSON.parse(byId("data").textContent ?? "");
const grants = new Map(data.grants);

/** @param {number} user */
const profileOf = (user) => data.profiles[data.users[user].profile];

/**
 * @param {string} id
 * @param {number} size
 * @param {string[][]} words What a search finds each entry by.
 * @returns {Axis}
 */
const axis = (id, size, words) => ({ id, size, first: 0, texts: words.map((all) => all.join("\n").toLowerCase()) });
const users = axis("users", 25, data.users.map((user, index) => [user.name, user.label, ...profileOf(index).roles]));
const tables = axis("tables", 25, data.tables.map((it) => [it.name, it.label, ...it.policies.map(([name]) => name)]));

/**
 * @param {string} tag
 * @param {...(string | Node)} children
 */
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** @param {Axis} axis */
function matching({ id, texts }) {
  const wanted = byId(`${id}-search`).value.trim().toLowerCase();
  return texts.flatMap((text, index) => (text.includes(wanted) ? [index] : []));
}

/**
 * @param {Axis} axis
 * @param {number[]} all
 */
function pageOf({ id, first, size }, all) {
  const page = all.slice(first, first + size);
  byId(`${id}-range`).value = page.length ? `${first + 1}–${first + page.length} of ${all.length} ${id}` : `no ${id}`;
  byId(`${id}-back`).disabled = first === 0;
  byId(`${id}-on`).disabled = first + size >= all.length;
  return page;
}

/** @param {User | Table} named */
function heading({ name, label }) {
  return Object.assign(element("th", element("div", name)), { title: label ? `${name}: ${label}` : name });
}

/**
 * @param {number} user
 * @param {number} table
 */
function cell(user, table) {
  const letter = profileOf(user).cells[table];
  const [short, name] = LEVELS[letter.toUpperCase()];
  const button = element("button", short);
  button.className = letter === "-" ? "none" : letter in LEVELS ? "all" : "some";
  button.title = `${data.users[user].name} on ${data.tables[table].name}: ${name}`;
  button.addEventListener("click", () => explain(user, table, name));
  return element("td", button);
}

/**
 * @param {number} user
 * @param {number} table
 * @param {string} level
 */
function explain(user, table, level) {
  const { privileges, policies } = profileOf(user);
  const causes = new Map(policies);
  const paths = privileges.flatMap(([privilege, path]) =>
    (grants.get(privilege) ?? []).filter(([id]) => id === table).map(([, own, via]) => `${own} through ${path}${via}`),
  );
  const applied = data.tables[table].policies.filter(([name]) => causes.has(name));
  const filters = applied.map(([name, operation]) => `Policy ${name} (${operation}): ${causes.get(name)}`);
  const lines = [...paths, ...filters, ...data.tables[table].notes].map((line) => element("li", line));
  const title = element("h3", `${data.users[user].name} on ${data.tables[table].name}: ${level}`);
  byId("detail").replaceChildren(title, element("ul", ...lines));
}

function draw() {
  let [rows, columns] = [matching(users), matching(tables)];
  if (byId("reached").checked) {
    rows = rows.filter((user) => columns.some((table) => profileOf(user).cells[table] !== "-"));
    columns = columns.filter((table) => rows.some((user) => profileOf(user).cells[table] !== "-"));
  }
  [rows, columns] = [pageOf(users, rows), pageOf(tables, columns)];
  const head = element("tr", element("th"), ...columns.map((table) => heading(data.tables[table])));
  const body = rows.map((user) => element("tr", heading(data.users[user]), ...columns.map((it) => cell(user, it))));
  byId("matrix").replaceChildren(element("thead", head), element("tbody", ...body));
}

for (const id of ["users-search", "tables-search", "reached"]) {
  byId(id).addEventListener("input", () => {
    users.first = tables.first = 0;
    draw();
  });
}
for (const paged of [users, tables]) {
  for (const [button, step] of Object.entries({ back: -paged.size, on: paged.size })) {
    byId(`${paged.id}-${button}`).addEventListener("click", () => {
      paged.first += step;
      draw();
    });
  }
}
draw();
