"""STAC searches, and what each provider's items mean."""
