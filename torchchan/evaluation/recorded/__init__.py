"""Tracking and scoring the recording in a user's file."""
