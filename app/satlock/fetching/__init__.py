"""Forecasts and elements from outside services. Only `api/fetch.py` may import this."""
