"""Marking, the adaptive loop and its history."""
