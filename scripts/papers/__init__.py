"""The experiments of four papers. Each module has `run(full, folder)`, which returns its report."""
