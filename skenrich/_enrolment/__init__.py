"""Screening and randomising candidates, and joining their outcomes afterwards."""
