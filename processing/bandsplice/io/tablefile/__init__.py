"""Packet tables as .npz or .mat files. docs/reference/formats.md lists the arrays and limits."""

from bandsplice.io.tablefile.reader import TableReader, read_table
from bandsplice.io.tablefile.writer import write_table, write_tables

__all__ = ["TableReader", "read_table", "write_table", "write_tables"]
