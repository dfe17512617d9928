"""Read catalogues and tables in the formats that people hold them in, and write outputs safely.

A catalogue passes through three stages. `formats` opens it as a `TableSource`, with the help of `hdf5` or
`text_catalogues`. `columns` decides what each column means, and `catalogue_reader` streams and checks the
values. `tables` and `noise_curves` read small tables with fixed columns. All text goes through `text` and
`delimited`. `outputs` and `storage` write files.
"""
