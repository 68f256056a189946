"""The schemes in time: one implicit step of each."""
