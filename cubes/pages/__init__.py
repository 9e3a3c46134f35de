"""HTML for reports and notebooks. It takes plain numbers and arrays, and escapes all text."""
