"""A Django application, which with_django.py runs."""
