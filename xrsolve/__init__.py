"""Excitonic renormalization."""
