"""Saving results for ParaView and spreadsheets, and loading them again."""
