"""Adjustment of linear observation equations: least squares, least absolute sum and reweighting."""
