"""The portable engine: every primitive in plain array-API operations, one module for each job.

The tuned engines are tested against it, and inherit whatever they do not replace.
"""
