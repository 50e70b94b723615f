"""Text tables as MATLAB, NumPy, pandas and spreadsheets write them."""
