"""The RS and BW steps. Matrices and molecules both reach them as a `Partition`."""
