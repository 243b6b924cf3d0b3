"""Measure how much each weight matters: text, its windows, and the importances."""
