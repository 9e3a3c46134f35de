"""Figures and interactive maps for notebooks. Nothing else imports Matplotlib or folium."""
