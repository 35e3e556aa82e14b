"""From the tables that registries keep to spells. Private."""
