"""The calls into an FMU's library, and the worker process that makes them apart from twt.

A worker loads this package by its path. So it imports only itself and the standard library, and an
instance's methods take and return only built-in types.
"""
