"""Figures of merit of a sampling design, and the statistics of Monte-Carlo trials."""
