"""Modules that the commands in scripts/, and the tests, share."""
