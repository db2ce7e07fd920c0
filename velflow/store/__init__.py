"""The schemas, and writing a store safely."""
