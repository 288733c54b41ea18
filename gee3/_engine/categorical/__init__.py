"""Responses in categories, and odds ratios as the measure of their association."""
