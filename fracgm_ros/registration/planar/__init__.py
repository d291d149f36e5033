"""Poses for 2D scans, proposed by correlation; they are aligned and validated as all others."""
