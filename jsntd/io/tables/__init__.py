"""Tables in text, workbooks, Parquet and pandas: their cells, their roles, their tensor."""
