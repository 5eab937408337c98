"""From a file to the text of one table, whatever holds it."""
