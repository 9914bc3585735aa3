"""Tables in and out: phenotype files, lists of names, sample IDs, and files written whole."""
