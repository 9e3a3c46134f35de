"""Files wherever they are kept, read as people save them."""
