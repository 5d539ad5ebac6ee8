"""Readers for surveillance, demographic and contact files, as they are downloaded or saved from a spreadsheet."""
