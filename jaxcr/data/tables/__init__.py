"""From files to tables of text, and what all readers do with their columns."""
