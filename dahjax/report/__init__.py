"""How is it shown? The words, tables, figures and page of a study's results."""
