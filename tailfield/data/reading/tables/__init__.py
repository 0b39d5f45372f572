"""CSV, TSV, Parquet, Excel and pandas tables, wide or long."""
