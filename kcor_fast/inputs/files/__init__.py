"""From containers, text, workbooks and frames to blocks of cells."""
