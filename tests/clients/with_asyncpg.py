"""asyncpg: its introspection of types, cursors, COPY, and the reset of a pool."""

import asyncio

import asyncpg


async def main():
    async with asyncpg.create_pool(min_size=1, max_size=1) as pool:
        async with pool.acquire() as db:
            rows = await db.fetch("SELECT sales_id FROM sales_table WHERE sales_id = ANY ($1) ORDER BY 1", [1, 4, 8])
            assert [row["sales_id"] for row in rows] == [1, 8]
            # A composite type makes it send its recursive query of the catalog.
            memos = await db.fetchval("SELECT array_agg(m) FROM memo m")
            assert [memo["owner"] for memo in memos] == ["ann"]
            await db.executemany("INSERT INTO memo (id, owner) VALUES ($1, $2)", [(10, "ann"), (11, "ann")])
            copied = await db.copy_records_to_table("memo", records=[(12, "ann")], columns=["id", "owner"])
            assert copied == "COPY 1"
            try:
                await db.copy_records_to_table("memo", records=[(13, "bob")], columns=["id", "owner"])
                raise AssertionError("a row outside the policy was stored")
            except asyncpg.InsufficientPrivilegeError:
                pass
            async with db.transaction(isolation="repeatable_read"):
                ids = [row["id"] async for row in db.cursor("SELECT id FROM memo ORDER BY 1", prefetch=2)]
                assert ids == [1, 10, 11, 12]
            await db.execute("SET xds.context = 'left over'")
        assert await pool.fetchval("SHOW xds.context") == ""


asyncio.run(main())
