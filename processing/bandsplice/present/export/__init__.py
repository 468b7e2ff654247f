"""Results as flat tables in CSV, NumPy .npz or MATLAB .mat."""

from bandsplice.present.export.tables import TABLES
from bandsplice.present.export.writers import export, export_kind, export_paths

__all__ = ["TABLES", "export", "export_kind", "export_paths"]
