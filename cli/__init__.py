"""The racksched command."""
