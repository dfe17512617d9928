"""Read catalogues and tables in the formats that people hold them in, and write outputs safely."""
