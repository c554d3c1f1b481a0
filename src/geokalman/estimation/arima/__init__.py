"""Fitting seasonal ARIMA models: the likelihood, the outliers and the choice of the order."""
