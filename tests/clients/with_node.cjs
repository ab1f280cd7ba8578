// node-postgres: parameters, named statements, several statements in one query, errors and notifications.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Client } = require("pg");

async function main() {
  const db = new Client({ statement_timeout: 20000, application_name: "node" });
  await db.connect();
  const text = "SELECT sales_id FROM sales_table WHERE sales_id = ANY ($1) ORDER BY 1";
  for (const [ids, seen] of [[[1, 4], [1]], [[5, 2, 8], [2, 8]]]) {
    const { rows } = await db.query({ name: "orders", text, values: [ids] });
    assert.deepEqual(rows.map((row) => row.sales_id), seen);
  }
  const results = await db.query("UPDATE memo SET body = 'x'; SELECT body FROM memo");
  assert.deepEqual(results.map((result) => [result.rowCount, result.rows]), [[1, []], [1, [{ body: "x" }]]]);
  await assert.rejects(db.query("INSERT INTO memo VALUES ($1, $2)", [9, "bob"]), { code: "42501" });
  const heard = once(db, "notification");
  await db.query("LISTEN news; NOTIFY news, 'hello'");
  assert.equal((await heard)[0].payload, "hello");
  await db.end();
}

main();
