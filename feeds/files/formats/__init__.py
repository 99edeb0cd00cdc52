"""CSV, Parquet, JSON, workbooks and DataFrames, each opened as a `Table`."""
