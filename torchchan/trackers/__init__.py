"""Modules that turn received cells into channel estimates."""
