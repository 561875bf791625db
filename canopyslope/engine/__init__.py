"""How work is done in chunks: halos, schedulers, the ledger of a folder, and progress."""
