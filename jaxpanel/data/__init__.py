"""Frames and formulas to arrays: the unit and time index, lags, and the checks of the data."""
