"""Schedules, run history and HTTP."""
