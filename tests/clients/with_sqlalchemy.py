"""SQLAlchemy: reflection of the whole schema, and the ORM on the reflected tables."""

import sqlalchemy as sa
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session, joinedload

engine = sa.create_engine("postgresql+psycopg://")
schema = sa.MetaData()
schema.reflect(engine, views=True)
lines = schema.tables["sales_line"]
assert [column.name for column in lines.primary_key] == ["line_id"]
assert {key.column.table.name for key in lines.foreign_keys} == {"sales_table", "invent_table"}
assert lines.c.line_id.identity.start == 100

inspector = sa.inspect(engine)
assert "crm" in inspector.get_schema_names()
assert "sales_table" in inspector.get_view_definition("open_sales")
assert len(inspector.get_check_constraints("sales_table")) == 1
assert inspector.has_table("Cust Note", schema="crm")

base = automap_base(metadata=schema)
base.prepare(name_for_scalar_relationship=lambda base, local, referred, key: key.name)
base.registry.configure()
Order, Line = base.classes.sales_table, base.classes.sales_line
with Session(engine) as session:
    query = sa.select(Order).options(joinedload(Order.sales_line_collection)).order_by(Order.sales_id).limit(9)
    orders = session.scalars(query).unique().all()
    assert {order.sales_id: len(order.sales_line_collection) for order in orders} == {1: 2, 2: 1, 3: 0, 8: 0}
    assert session.get(Order, 4) is None
    added = [Line(sales_id=3, qty=qty) for qty in (1, 2, 3)]
    session.add_all(added)
    orders[0].ref = "changed"
    session.commit()
    assert [line.line_id for line in added] == [100, 101, 102]

with engine.begin() as db:
    pick = sa.Table("pick", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True), prefixes=["TEMPORARY"])
    pick.create(db, checkfirst=True)
    db.execute(pick.insert(), [{"id": 1}, {"id": 4}])
    assert db.scalar(sa.select(sa.func.count()).select_from(pick.join(lines, lines.c.sales_id == pick.c.id))) == 2
    pick.drop(db)
