"""psqlODBC: the catalog functions that Excel and Power BI call, parameters, and each way of fetching."""

import os
from datetime import date

import pyodbc

LOGIN = "Server={PGHOST};Port={PGPORT};Database={PGDATABASE};Uid={PGUSER};Pwd={PGPASSWORD}".format(**os.environ)

for options in ["", "UseServerSidePrepare=0", "UseDeclareFetch=1;Fetch=2"]:
    db = pyodbc.connect(f"Driver={{PostgreSQL Unicode}};{LOGIN};{options}")
    cursor = db.cursor()
    assert db.getinfo(pyodbc.SQL_DBMS_NAME) == "PostgreSQL"
    assert "sales_table" in [row.table_name for row in cursor.tables(schema="public")]
    assert [row.column_name for row in cursor.columns("memo")] == ["id", "owner", "body", "weight"]
    assert [row.column_name for row in cursor.primaryKeys("sales_line", schema="public")] == ["line_id"]
    keys = cursor.foreignKeys(foreignTable="sales_line", foreignSchema="public")
    assert {row.pktable_name for row in keys} == {"sales_table", "invent_table"}
    assert "memo_pkey" in [row.index_name for row in cursor.statistics("memo", schema="public")]
    assert cursor.procedures("with_vat").fetchall() and cursor.getTypeInfo().fetchall()

    query = "SELECT sales_id FROM sales_table WHERE delivery_date > ? AND {fn ucase(status)} <> ? ORDER BY 1"
    assert [row.sales_id for row in cursor.execute(query, date(2020, 1, 1), "X")] == [1, 2, 3, 8]
    assert cursor.execute("SELECT name FROM cust_table WHERE account_num = 'C3'").fetchval() == "Cèdre"
    cursor.fast_executemany = True
    cursor.executemany("INSERT INTO memo (id, owner) VALUES (?, ?)", [(10, "ann"), (11, "ann")])
    try:
        cursor.execute("INSERT INTO memo (id, owner) VALUES (?, ?)", 12, "bob")
        raise AssertionError("a row outside the policy was stored")
    except pyodbc.ProgrammingError as error:
        assert error.args[0] == "42501"
    # The driver has rolled back that statement alone.
    cursor.execute('CREATE LOCAL TEMPORARY TABLE "#extract" AS SELECT id FROM memo')
    assert cursor.execute('SELECT count(*) FROM "#extract"').fetchval() == 3
    db.rollback()
    db.close()
