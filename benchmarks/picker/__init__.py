"""Fitting `autopick`'s model, and measuring it on gathers of many kinds."""
