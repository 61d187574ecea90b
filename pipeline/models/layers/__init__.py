"""Pieces that several networks share. Time is the last axis of a series unless a shape says otherwise."""
