"""Reading each layer's outcomes. There is one file for each way of laying them out in a table."""
