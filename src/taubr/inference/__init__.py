"""Estimators and intervals, as plain functions of the model."""
