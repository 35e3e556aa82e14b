"""The multi-state model of states that are seen only at visits. Private."""
