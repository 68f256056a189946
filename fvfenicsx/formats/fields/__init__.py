"""Coefficients from files: tables, Eclipse decks and rasters."""
