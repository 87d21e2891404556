# From the clone of the authors' repository that tables.release names. Without it, they are left out.
authors_weights:
  label: SCA + GCA, the authors' weights
  overrides: [model=gca_release]
  checkpoint: authors
  tables: [methods, blur, release]

authors_outputs:
  label: SCA + GCA, the authors' published outputs
  outputs: authors
  tables: [release]
