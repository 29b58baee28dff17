"""What analyses return: frozen records, from which JSON, tables and the saved form derive."""
