"""Fitting a `StateSpace`: through a function of its parameters, or its Q and R by EM."""
