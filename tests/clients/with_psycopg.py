"""psycopg: parameters, binary results, pipelines, COPY, server cursors, cancelling, and protocol 3.2."""

import threading
from decimal import Decimal

import psycopg
from psycopg.types import TypeInfo

ORDERS = "SELECT sales_id FROM sales_table WHERE sales_id > %s ORDER BY 1"


def fails(error, action):
    try:
        action()
    except error:
        return True
    return False


with psycopg.connect() as db:
    for _ in range(8):  # From the sixth time on it is prepared.
        assert db.execute(ORDERS, [1]).fetchall() == [(2,), (3,), (8,)]
    row = db.execute("SELECT amount, tags FROM sales_table WHERE ref = %s", ["101"], binary=True).fetchone()
    assert row == (Decimal(100), ["a", "b"])
    assert TypeInfo.fetch(db, "text").oid == 25

    insert = "INSERT INTO sales_table (sales_id, cust_account) VALUES (%s, %s)"
    with db.cursor() as cursor:
        cursor.executemany(insert, [(20, "C1"), (21, "C2")])
        assert cursor.rowcount == 2
        with cursor.copy("COPY sales_table (sales_id, cust_account) FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["int4", "text"])
            copy.write_row((22, "C3"))
        with cursor.copy("COPY memo (id) TO STDOUT") as copy:
            assert list(copy.rows()) == [("1",)]
    db.commit()

    def half_outside():
        with db.pipeline(), db.transaction():
            db.execute(insert, [23, "C1"])
            db.execute(insert, [24, "C4"])

    assert fails(psycopg.errors.InsufficientPrivilege, half_outside)
    db.rollback()
    with db.cursor("named", scrollable=True) as cursor:
        cursor.execute(ORDERS, [3])
        assert cursor.fetchmany(2) == [(8,), (20,)]
        assert cursor.fetchall() == [(21,), (22,)]

for version in ["3.0", "3.2"]:
    with psycopg.connect(autocommit=True, max_protocol_version=version) as db:
        assert db.pgconn.full_protocol_version == {"3.0": 30000, "3.2": 30002}[version]
        done = threading.Event()

        def cancel(db=db, done=done):
            while not done.wait(0.05):
                db.cancel_safe()

        canceller = threading.Thread(target=cancel)
        canceller.start()
        try:
            assert fails(psycopg.errors.QueryCanceled, lambda db=db: db.execute("SELECT pg_sleep(20)"))
        finally:
            done.set()
            canceller.join()
