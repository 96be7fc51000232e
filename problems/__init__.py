"""Published control problems, a module for each paper. Copy one as the start of your own."""
