"""Joint fits, in which regions and seasons share information through a hierarchical prior."""
