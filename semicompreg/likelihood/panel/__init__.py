"""The likelihood of states that are seen only at visits. Private."""
