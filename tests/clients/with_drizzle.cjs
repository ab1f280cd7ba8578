// Drizzle: the migrator, introspection by drizzle-kit, the query builder, relational queries and transactions.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { env, execPath } = require("node:process");
const { count, desc, eq, inArray, notExists, relations, sql, sum } = require("drizzle-orm");
const { drizzle } = require("drizzle-orm/node-postgres");
const { migrate } = require("drizzle-orm/node-postgres/migrator");
const { integer, numeric, pgTable, text } = require("drizzle-orm/pg-core");
const { Pool } = require("pg");

const customers = pgTable("cust_table", { id: text("account_num").primaryKey(), name: text() });
const orders = pgTable("sales_table", {
  id: integer("sales_id").primaryKey(),
  customerId: text("cust_account"),
  status: text().default("open"),
  amount: numeric(),
  tags: text().array(),
});
const lines = pgTable("sales_line", {
  id: integer("line_id").primaryKey().generatedByDefaultAsIdentity(),
  orderId: integer("sales_id"),
  qty: integer(),
});
const schema = {
  customers,
  orders,
  lines,
  ofCustomers: relations(customers, ({ many }) => ({ orders: many(orders) })),
  ofOrders: relations(orders, ({ one, many }) => ({
    customer: one(customers, { fields: [orders.customerId], references: [customers.id] }),
    lines: many(lines),
  })),
  ofLines: relations(lines, ({ one }) => ({ order: one(orders, { fields: [lines.orderId], references: [orders.id] }) })),
};

const ids = (rows) => rows.map((row) => row.id).sort((a, b) => a - b);
const isRefusal = (error) => error.cause.code === "42501";

function introspect() {
  const cwd = fs.mkdtempSync(path.join(os.tmpdir(), "xds-drizzle-"));
  const url = `postgresql://${env.PGUSER}:${env.PGPASSWORD}@${env.PGHOST}:${env.PGPORT}/${env.PGDATABASE}`;
  const kit = path.join(env.NODE_PATH, "drizzle-kit/bin.cjs");
  const flags = ["--dialect=postgresql", `--url=${url}`, "--out=.", "--tablesFilter=sales_*"];
  try {
    execFileSync(execPath, [kit, "pull", ...flags], { cwd });
    const { tables } = JSON.parse(fs.readFileSync(path.join(cwd, "meta/0000_snapshot.json"), "utf8"));
    const { columns, foreignKeys } = tables["public.sales_line"];
    assert.deepEqual(Object.keys(columns), ["line_id", "sales_id", "item_id", "qty", "ref"]);
    assert.equal(columns.line_id.primaryKey, true);
    assert.deepEqual(Object.values(foreignKeys).map((key) => key.tableTo).sort(), ["invent_table", "sales_table"]);
    assert.deepEqual(Object.keys(tables["public.sales_table"].checkConstraints), ["sales_table_amount_check"]);
  } finally {
    fs.rmSync(cwd, { recursive: true });
  }
}

async function read(db) {
  assert.deepEqual(ids(await db.select().from(orders)), [1, 2, 3, 8]);
  assert.equal(await db.$count(lines), 3);
  const tree = await db.query.customers.findMany({
    orderBy: customers.id,
    with: { orders: { orderBy: desc(orders.amount), limit: 1, with: { lines: { columns: { qty: true } } } } },
  });
  const largest = tree.map((customer) => customer.orders.map((order) => [order.id, order.lines]));
  assert.deepEqual(largest, [[[2, [{ qty: 5 }]]], [[3, []]], []]);
  const byId = db.query.orders.findFirst({ where: eq(orders.id, sql.placeholder("id")), with: { customer: true } });
  const prepared = byId.prepare("order");
  assert.equal((await prepared.execute({ id: 3 })).customer.name, "Birch");
  assert.equal(await prepared.execute({ id: 4 }), undefined);
  const totals = await db
    .select({ name: customers.name, orders: count(orders.id), amount: sum(orders.amount) })
    .from(customers)
    .leftJoin(orders, eq(orders.customerId, customers.id))
    .groupBy(customers.id)
    .orderBy(customers.id);
  assert.deepEqual(totals.map(Object.values), [["Alpine", 2, "350.50"], ["Birch", 2, "75.00"], ["Cèdre", 0, null]]);
  const bare = notExists(db.select().from(lines).where(eq(lines.orderId, orders.id)));
  const empty = db.$with("empty").as(db.select().from(orders).where(bare));
  assert.deepEqual(ids(await db.with(empty).select().from(empty)), [3, 8]);
}

async function write(db) {
  const added = await db.insert(lines).values([{ orderId: 3, qty: 1 }, { orderId: 8, qty: 2 }]).returning();
  assert.deepEqual(ids(added), [100, 101]);
  const upsert = (id) =>
    db.insert(orders).values({ id, customerId: "C1" }).onConflictDoUpdate({ target: orders.id, set: { tags: ["new"] } });
  assert.deepEqual((await upsert(3).returning())[0].tags, ["new"]);
  await assert.rejects(upsert(4), isRefusal);
  await db.transaction(
    async (outer) => {
      assert.deepEqual(ids(await outer.select().from(orders).where(inArray(orders.id, [1, 4])).for("update")), [1]);
      const move = (inner) => inner.update(orders).set({ customerId: "C4" }).where(eq(orders.id, 1));
      await assert.rejects(outer.transaction(move), isRefusal);
      const doubled = outer.update(lines).set({ qty: sql`${lines.qty} * 2` }).from(orders);
      assert.equal((await doubled.where(eq(lines.orderId, orders.id))).rowCount, 5);
    },
    { isolationLevel: "serializable" },
  );
  const deleted = await db.delete(lines).returning({ qty: lines.qty });
  assert.deepEqual(deleted.map((line) => line.qty).sort((a, b) => a - b), [2, 4, 4, 10, 20]);
}

async function main() {
  const pool = new Pool();
  const db = drizzle(pool, { schema });
  // An application runs this at every start. The administrator comes first, and leaves ann nothing to do.
  await migrate(db, { migrationsFolder: "migrations" });
  assert.equal(await db.$count(sql`price_change`), 0);
  if (env.PGUSER === "ann") {
    introspect();
    await read(db);
    await write(db);
  }
  await pool.end();
}

main();
