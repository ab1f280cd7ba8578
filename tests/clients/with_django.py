"""Django: `install` migrates and fills the database as an administrator; `work` uses the ORM and the admin as ann."""

import io
import os
import sys
from datetime import UTC, datetime
from decimal import Decimal
from unittest import TestCase

import django
from django.conf import settings

CONTRIB = ["admin", "auth", "contenttypes", "messages", "postgres", "sessions"]
PROCESSORS = [
    "django.template.context_processors.request",
    "django.contrib.auth.context_processors.auth",
    "django.contrib.messages.context_processors.messages",
]
settings.configure(
    ALLOWED_HOSTS=["testserver"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": os.environ["PGDATABASE"],
            "OPTIONS": {"server_side_binding": "--server-side-binding" in sys.argv},
        }
    },
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    INSTALLED_APPS=[f"django.contrib.{name}" for name in CONTRIB] + ["shop"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    ROOT_URLCONF="shop.admin",
    SECRET_KEY="test",
    STATIC_URL="/static/",
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {"context_processors": PROCESSORS},
        }
    ],
    TIME_ZONE="Europe/Berlin",
)
django.setup()

# Models can be imported only now.
# ruff: noqa: E402
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission, User
from django.contrib.postgres.aggregates import ArrayAgg
from django.contrib.postgres.search import SearchVector
from django.core.management import call_command
from django.db import IntegrityError, ProgrammingError, connection, transaction
from django.db.models import Count, Exists, F, OuterRef, Prefetch, Q, Subquery, Sum, Window
from django.db.models.functions import ExtractMonth, Rank
from django.test import Client

from shop.models import Customer, Line, Order, Product

expect = TestCase()
HIDDEN = 2  # The key of bob's customer, and of its order.


def same(found, wanted):
    expect.assertEqual(list(found) if isinstance(wanted, list) else found, wanted)


def refused(text):
    return expect.assertRaisesRegex(ProgrammingError, text)


def numbers(orders):
    return sorted(order.number for order in orders)


def install():
    with connection.cursor() as cursor:
        cursor.execute("CREATE EXTENSION pg_trgm; CREATE EXTENSION unaccent")
    # The shop has no migrations of its own, so Django makes its tables from the models.
    call_command("migrate", run_syncdb=True, verbosity=0)
    bolt, gear = Product.objects.bulk_create([Product(name="Bolt", price=2), Product(name="Gear", price=30)])
    alpine, hidden, cedre = Customer.objects.bulk_create(
        [
            Customer(name="Alpine", keeper="ann", iban="SECRET1-1111", profile={"tier": 1}),
            Customer(name="SECRET2", keeper="bob", iban="SECRET3", profile={"tier": 1}),
            Customer(name="Cèdre", keeper="ann", iban="SECRET4-3333"),
        ]
    )
    for number, customer, month, status, lines in [
        ("A1", alpine, 1, "open", {bolt: 10, gear: 2}),
        ("SECRET5", hidden, 3, "SECRET6", {gear: 77}),
        ("A2", alpine, 2, "paid", {gear: 5}),
        ("C1", cedre, 2, "open", {}),
    ]:
        placed = datetime(2030, month, 15, tzinfo=UTC)
        order = customer.orders.create(number=number, placed=placed, status=status, labels=["rush", status])
        order.samples.add(bolt)
        Line.objects.bulk_create(Line(order=order, product=product, qty=qty) for product, qty in lines.items())
    user = User.objects.create_user("ann", password="ann-pw", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(content_type__app_label="shop"))


def read():
    call_command("migrate", check_unapplied=True)
    same(numbers(Order.objects.all()), ["A1", "A2", "C1"])
    same(Order.objects.filter(pk=HIDDEN).exists(), False)
    lines = Line.objects.select_related("order__customer", "product").order_by("id")
    same([(line.order.customer.iban, line.qty) for line in lines], [("****1111", qty) for qty in (10, 2, 5)])
    latest = Prefetch("orders", Order.objects.order_by("-placed")[:1].prefetch_related("samples"), to_attr="latest")
    customers = Customer.objects.prefetch_related(latest)
    same([(it.latest[0].number, len(it.latest[0].samples.all())) for it in customers], [("A2", 1), ("C1", 1)])
    same(Line.objects.aggregate(total=Sum(F("qty") * F("product__price")))["total"], Decimal(230))
    products = Product.objects.annotate(sold=Sum("line__qty"), large=Count("line", filter=Q(line__qty__gt=4)))
    same(products.order_by("name").values_list("name", "sold", "large"), [("Bolt", 10, 1), ("Gear", 7, 1)])
    same([it.name for it in Customer.objects.annotate(count=Count("orders")).filter(count__gt=1)], ["Alpine"])
    months = Order.objects.values(month=ExtractMonth("placed")).annotate(all=ArrayAgg("number", order_by="number"))
    same(months.order_by("month").values_list("month", "all"), [(1, ["A1"]), (2, ["A2", "C1"])])
    same(numbers(Order.objects.filter(~Exists(Line.objects.filter(order=OuterRef("pk"))))), ["C1"])
    most = Subquery(Line.objects.filter(product=OuterRef("pk")).order_by("-qty").values("qty")[:1])
    same(Product.objects.order_by("name").values_list(most, flat=True), [10, 5])
    same([it.qty for it in Line.objects.annotate(place=Window(Rank(), order_by="-qty")).filter(place=1)], [10])
    same(numbers(Order.objects.order_by("customer_id", "placed").distinct("customer_id")), ["A1", "C1"])
    same(numbers(Order.objects.filter(status="paid").union(Order.objects.exclude(lines__qty__lt=50))), ["A2", "C1"])
    same(numbers(Order.objects.filter(labels__contains=["rush"], customer__profile__tier=1)), ["A1", "A2"])
    for lookup in [{"name__unaccent__iexact": "cedre"}, {"name__trigram_similar": "Cèdres"}, {"iban__endswith": "3"}]:
        same([it.name for it in Customer.objects.filter(**lookup)], ["Cèdre"])
    same(Customer.objects.filter(iban__startswith="SECRET").count(), 0)
    same(numbers(Order.objects.annotate(words=SearchVector("customer__name")).filter(words="alpine")), ["A1", "A2"])
    same(numbers(Order.objects.iterator(chunk_size=2)), ["A1", "A2", "C1"])
    same(numbers(Order.objects.raw("SELECT * FROM shop_order WHERE id < %s", [4])), ["A1", "A2"])
    models = io.StringIO()
    call_command("inspectdb", "shop_line", stdout=models)
    expect.assertIn("order = models.ForeignKey('ShopOrder'", models.getvalue())


def write():
    alpine, bolt = Customer.objects.get(name="Alpine"), Product.objects.get(name="Bolt")
    orders = Order.objects.bulk_create(Order(number=f"N{n}", customer=alpine) for n in range(3))
    for order, status in zip(orders, ["a", "b", "c"], strict=True):
        order.status = status
    same(Order.objects.bulk_update([*orders, Order(pk=HIDDEN, status="d")], ["status"]), 3)
    again = [Order(number=number, customer=alpine, status="again") for number in ["N0", "N3"]]
    Order.objects.bulk_create(again, update_conflicts=True, unique_fields=["number"], update_fields=["status"])
    new = Order.objects.filter(number__startswith="N").order_by("number")
    same(new.values_list("status", flat=True), ["again", "b", "c", "again"])
    same([Order.objects.get_or_create(number="N4", customer=alpine)[1] for _ in range(2)], [True, False])
    same(Order.objects.update_or_create(number="N4", defaults={"status": "paid"})[1], False)
    Line.objects.bulk_create(Line(order=order, product=bolt, qty=1) for order in orders)
    orders[0].samples.set(Product.objects.all())
    same(Line.objects.filter(order__customer__profile__tier=1).update(qty=F("qty") + 1), 6)

    with transaction.atomic():
        locked = Order.objects.select_related("customer").select_for_update(of=["self"], skip_locked=True)
        order = locked.get(number="N1")
        order.labels = ["saved"]
        order.save()
        with refused("OwnCustomers"), transaction.atomic():
            order.customer_id = HIDDEN
            order.save()
        with expect.assertRaises(IntegrityError), transaction.atomic():
            Order.objects.create(number="N1", customer=alpine)
        same(len(Order.objects.select_for_update().filter(pk__lte=3)), 2)
    order.refresh_from_db()
    same((order.labels, order.customer_id), (["saved"], alpine.pk))

    with refused("shop_product"):
        bolt.save()
    # Each of these writes the field that ann reads as a mask.
    alpine.profile["saved"] = True
    alpine.save()
    same(Customer.objects.bulk_update(Customer.objects.all(), ["keeper", "iban"]), 2)
    same(Customer.objects.filter(profile__saved=True).values_list("iban", flat=True), ["****1111"])
    same(Customer.objects.create(name="Birch", keeper="ann").delete()[0], 1)
    with refused("iban"):
        alpine.iban = "other"
        alpine.save()
    same(new.delete()[1], {"shop.Order": 5, "shop.Line": 3, "shop.Order_samples": 2})
    same(Order.objects.filter(pk=HIDDEN).delete()[0], 0)
    same(Line.objects.update(qty=F("qty") - 1), 3)


def use_the_admin():
    browser = Client()

    def page(path, **form):
        send = browser.post if form else browser.get
        response = send(f"/admin/{path}", form, follow=True)
        same(response.status_code, 200)
        text = response.content.decode()
        expect.assertNotIn("SECRET", text)
        return text

    expect.assertIn("Orders", page("login/?next=/admin/", username="ann", password="ann-pw"))
    expect.assertIn("3 orders", page("shop/order/?_facets=1"))
    expect.assertIn("2 results", page("shop/order/?q=gear&o=2"))
    expect.assertIn("2 orders", page("shop/order/?placed__year=2030&placed__month=2"))
    expect.assertIn("****3333", page("shop/customer/"))
    customer = {"name": "Cèdre", "keeper": "ann", "iban": "****3333", "profile": '{"tier": 3}'}
    expect.assertIn("changed successfully", page("shop/customer/3/change/", **customer))
    same(Customer.objects.get(profile__tier=3).name, "Cèdre")
    expect.assertIn("Cèdre", page("shop/order/4/change/"))
    expect.assertIn("doesn’t exist", page(f"shop/order/{HIDDEN}/change/"))
    expect.assertIn("Alpine", page("autocomplete/?app_label=shop&model_name=order&field_name=customer&term=e"))
    lines = {"lines-TOTAL_FORMS": 1, "lines-INITIAL_FORMS": 0, "lines-0-product": 1, "lines-0-qty": 4}
    form = {"number": "W1", "status": "open", "samples": [2], **lines}
    expect.assertIn("Select a valid choice", page("shop/order/add/", customer=HIDDEN, **form))
    expect.assertIn("added successfully", page("shop/order/add/", customer=1, **form))
    order = Order.objects.get(number="W1", lines__qty=4, samples__name="Gear")
    expect.assertIn("Added.", page(f"shop/order/{order.pk}/history/"))
    expect.assertIn("deleted successfully", page(f"shop/order/{order.pk}/delete/", post="yes"))
    same(numbers(Order.objects.all()), ["A1", "A2", "C1"])
    expect.assertTrue(LogEntry.objects.filter(object_id=order.pk, action_flag=3).exists())


if sys.argv[1] == "install":
    install()
else:
    read()
    write()
    use_the_admin()
