"""Pages, figures and workbooks. Importing this package loads no drawing library."""
