"""The plots that commands write. Importing matplotlib is slow, so these modules are imported only when needed."""
