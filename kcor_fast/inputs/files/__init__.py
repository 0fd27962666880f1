"""Reading archives, text files, workbooks and data frames as blocks of cells."""
