"""A table's cells read as numbers, codes or dates, with errors that name the column and the rows."""
