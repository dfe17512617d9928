"""Checks of a finished run: does the model fit the data, and did an approximation move the result?"""
