"""Reading a table, its census, and sources of rows in memory or on Dask."""
