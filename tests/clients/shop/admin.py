from django.contrib import admin
from django.urls import path

from .models import Customer, Line, Order


class Lines(admin.TabularInline):
    model = Line
    extra = 0


@admin.register(Order)
class Orders(admin.ModelAdmin):
    list_display = ["number", "customer", "status"]
    list_filter = ["status", "customer"]
    search_fields = ["number", "customer__name", "lines__product__name"]
    date_hierarchy = "placed"
    autocomplete_fields = ["customer"]
    exclude = ["placed"]
    inlines = [Lines]


admin.site.register(Customer, search_fields=["name"], list_display=["name", "iban"])

urlpatterns = [path("admin/", admin.site.urls)]
