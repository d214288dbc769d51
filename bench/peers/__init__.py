"""The programs that users would otherwise write."""
