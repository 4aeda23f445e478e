"""`excitons`: the molecules and groups of an aggregate as pieces of work, and what is reported of their sum."""
