"""The real-time processes around the stages, and the launcher that owns them."""
