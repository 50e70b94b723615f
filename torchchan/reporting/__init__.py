"""Results files, tables, figures and claims."""
