"""Who is analysed, and which rows and columns are theirs."""
