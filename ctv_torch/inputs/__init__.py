"""What users pass in: layouts, dtypes and argument checks."""
