"""Jinja2 templates of the P4 program, one for each control, which `racksched.codegen` fills in.

Those at the top level serve every target. `v1model/` and `tna/` hold what each architecture spells
in its own way.
"""
