"""Periodicity and fundamental frequency."""
