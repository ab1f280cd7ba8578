from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models


class Customer(models.Model):
    name = models.CharField(max_length=40, unique=True)
    keeper = models.CharField(max_length=20)
    iban = models.CharField(max_length=34, null=True, blank=True)
    profile = models.JSONField(default=dict, blank=True)

    class Meta:
        ordering = ["name"]
        indexes = [GinIndex(fields=["name"], name="customer_name_trigrams", opclasses=["gin_trgm_ops"])]

    def __str__(self):
        return self.name


class Product(models.Model):
    name = models.CharField(max_length=40)
    price = models.DecimalField(max_digits=8, decimal_places=2)

    def __str__(self):
        return self.name


class Order(models.Model):
    number = models.CharField(max_length=20, unique=True)
    customer = models.ForeignKey(Customer, models.CASCADE, related_name="orders")
    placed = models.DateTimeField(db_default=models.functions.Now())
    status = models.CharField(max_length=10, default="open")
    labels = ArrayField(models.CharField(max_length=20), default=list, blank=True)
    samples = models.ManyToManyField(Product, blank=True, related_name="sampled_in")

    def __str__(self):
        return self.number


class Line(models.Model):
    order = models.ForeignKey(Order, models.CASCADE, related_name="lines")
    product = models.ForeignKey(Product, models.PROTECT)
    qty = models.PositiveIntegerField()
