"""Fitting a case's parameters to reported data. Start reading at fit.py."""
