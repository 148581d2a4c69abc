"""Tables: delimited text, Parquet, workbooks and arrays, as cells under a header."""
